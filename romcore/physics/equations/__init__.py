"""The equations of a pressure-based solver, term by term, from the face flux that it saved."""
