# @package _global_
# A random forest on Iris.
defaults:
  - override /trainable: random_forest
  - override /data: iris
  - override /cluster: none
  - _self_

space:
  n_estimators: {type: int, low: 2, high: 100, log: true}
  max_depth: {type: int, low: 1, high: 32, log: true}
  min_samples_leaf: {type: int, low: 1, high: 30}
  criterion: [gini, entropy]
budget: 40
