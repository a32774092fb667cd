"""Reading the epochs and the score from what a program prints."""
