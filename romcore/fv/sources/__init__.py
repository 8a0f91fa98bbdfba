"""Terms that an equation has only if the case asks for them."""
