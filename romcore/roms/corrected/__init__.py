"""A solve that is corrected by its own error on the training runs."""
