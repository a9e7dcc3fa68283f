"""The public functions. They take users' objects, and the commands are thin calls of them."""
