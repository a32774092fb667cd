"""What a person looks at: the progress display, W&B, the report of a run and comparisons of runs."""
