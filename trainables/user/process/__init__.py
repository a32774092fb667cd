"""Running a user's program."""
