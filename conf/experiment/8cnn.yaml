# @package _global_
# A CNN on MNIST: 8 parameters.
defaults:
  - override /searcher: snowpac
  - override /trainable: cnn
  - override /space: 8cnn
  - override /data: mnist
  - _self_

data:
  fallback: digits
protocols:
  paper: {budget: 200, epochs: 10, searcher_options: {snowpac: {raw_radius: 200}}}  # table C.9
  cpu: {budget: 40, epochs: 2, train_size: 8000, validation_size: 4000}
