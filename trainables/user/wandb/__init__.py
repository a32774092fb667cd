"""A local replacement for W&B's sweep agent."""
