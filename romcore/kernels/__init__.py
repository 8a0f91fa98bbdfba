"""How arithmetic is compiled and laid out in memory."""
