"""Makes each trial in a long-lived process start as a fresh run of the user's script would."""
