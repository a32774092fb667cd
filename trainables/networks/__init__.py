"""The PyTorch networks and their one training loop."""
