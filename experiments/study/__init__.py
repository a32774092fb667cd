"""A search in progress: its settings, its loop and its rules."""
