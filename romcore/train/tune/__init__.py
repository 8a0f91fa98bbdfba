"""Stage 3: the default options and the error estimate, from the training runs alone."""
