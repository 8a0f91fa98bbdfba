"""Stage 4: the errors on the test runs, the model's card and its report."""
