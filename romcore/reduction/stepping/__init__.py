"""The latent time loop and its step rules. Nothing here knows a request, an option or a file."""
