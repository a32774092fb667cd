# @package _global_
# One hidden layer on MNIST: 6 parameters.
defaults:
  - override /searcher: snowpac
  - override /trainable: mlp
  - override /space: 6mlp
  - override /data: mnist
  - _self_

data:
  fallback: digits
protocols:
  paper: {budget: 200, searcher_options: {snowpac: {raw_radius: 70}}}  # table C.9
  cpu: {budget: 40, train_size: 8000, validation_size: 4000}
