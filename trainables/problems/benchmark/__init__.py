"""Problems that only the benchmarks use."""
