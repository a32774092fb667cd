# A running cluster. Without an address: RAY_ADDRESS, or the one that a node of this machine belongs to.
name: attach
address: null
shared_files: false
