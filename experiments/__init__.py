"""What joins searchers and trainables: studies, their records, reports and benchmarks."""
