"""What proposes points: state machines over NumPy and SciPy."""
