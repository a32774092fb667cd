"""`thalweg bench`: the measurements that the docs quote."""
