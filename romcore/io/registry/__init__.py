"""Published bundles, by name and version."""
