"""Parameters, and how quantities known at the training runs extend to other values of them."""
