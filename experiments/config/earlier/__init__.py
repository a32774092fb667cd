"""Readers of earlier results, for `warm_start`."""
