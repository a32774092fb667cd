"""Saving and restoring a trial's checkpoint folder."""
