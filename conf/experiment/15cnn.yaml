# @package _global_
# The same CNN on MNIST: 15 parameters.
defaults:
  - override /searcher: snowpac
  - override /trainable: cnn
  - override /space: 15cnn
  - override /data: mnist
  - _self_

data:
  fallback: digits
protocols:
  paper: {budget: 200, epochs: 10, searcher_options: {snowpac: {raw_radius: 200}}}  # table C.9
  cpu: {budget: 50, epochs: 2, train_size: 8000, validation_size: 4000}
