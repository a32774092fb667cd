"""A run in progress, in a terminal or a notebook."""
