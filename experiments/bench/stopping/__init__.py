"""What the schedulers gain."""
