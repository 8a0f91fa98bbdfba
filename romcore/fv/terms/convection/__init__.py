"""div(phi U): the term, and a file for each family of schemes."""
