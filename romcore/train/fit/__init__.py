"""Stage 2: modes, extra runs, autoencoders and samples."""
