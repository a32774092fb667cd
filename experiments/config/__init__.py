"""From the command line and its files to a checked problem."""
