"""The kinds of reduced-order model: an interface, a table, and a folder for each."""
