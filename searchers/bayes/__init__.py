"""The searchers built on the Gaussian process."""
