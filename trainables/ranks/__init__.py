"""Lets the processes that a trial starts, such as the ranks of a distributed training, speak to that trial."""
