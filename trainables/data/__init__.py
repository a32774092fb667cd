"""Data sets: found or downloaded, decoded once, and cached as arrays that workers map into memory."""
