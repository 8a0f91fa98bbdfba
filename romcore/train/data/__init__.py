"""Stage 1: reading the runs, and finding out what differs between them."""
