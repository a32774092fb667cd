# @package _global_
# A random forest on Adult: 5 parameters, noisy.
defaults:
  - override /searcher: prosrs
  - override /trainable: random_forest
  - override /space: random_forest
  - override /data: adult
  - _self_

data:
  fallback: digits
noisy: true
protocols:
  paper: {budget: 160}
  cpu: {budget: 30, train_size: 5000}
