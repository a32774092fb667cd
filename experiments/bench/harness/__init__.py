"""What the benchmarks share: suites, peers, races, stored results and plots."""
