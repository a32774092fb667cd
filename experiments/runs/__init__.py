"""A run's folder: the journal, and all that is derived from it."""
