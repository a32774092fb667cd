"""A Ray cluster inside a SLURM job."""
