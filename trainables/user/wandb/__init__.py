"""Standing in for W&B's agent."""
