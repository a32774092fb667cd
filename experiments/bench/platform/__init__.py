"""What the platform costs, and which faults it survives."""
