# @package _global_
# Two hidden layers on MNIST: 7 parameters, noisy.
defaults:
  - override /searcher: prosrs
  - override /trainable: dnn
  - override /space: 7dnn
  - override /data: mnist
  - _self_

data:
  fallback: digits
noisy: true
protocols:
  paper: {budget: 160, validation_size: 5000}
  cpu: {budget: 40, train_size: 5000, validation_size: 4000}
