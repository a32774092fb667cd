"""Readers of space files and W&B sweep files."""
