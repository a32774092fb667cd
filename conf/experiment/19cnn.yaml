# @package _global_
# The CNN with dropout on CIFAR-10: 19 parameters.
defaults:
  - override /searcher: snowpac
  - override /trainable: cnn
  - override /space: 19cnn
  - override /data: cifar10
  - _self_

data:
  fallback: digits
trainable:
  shuffle: true
protocols:
  paper: {budget: 200, epochs: 100, searcher_options: {snowpac: {raw_radius: 200}}}  # table C.9
  cpu: {budget: 60, epochs: 3, train_size: 8000, validation_size: 4000}
