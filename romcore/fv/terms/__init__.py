"""The finite-volume terms of a pressure-based solver, from the face flux that it saved."""
