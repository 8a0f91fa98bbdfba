"""From one case and ranges to a checked model: which runs to make, and making them."""
