"""A bluff body that sheds vortices in a channel."""
