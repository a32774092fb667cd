"""Numbers that are derived from a run's record."""
