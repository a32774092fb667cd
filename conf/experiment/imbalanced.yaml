# @package _global_
# The F1 score of boosted trees on a data set's rarest class.
defaults:
  - override /trainable: rare_class
  - override /data: digits
  - _self_

mode: max
space:
  learning_rate: {type: float, low: 0.01, high: 1.0, log: true, start: 0.1}
  max_iter: {type: int, low: 5, high: 100, log: true, start: 20}
  max_leaf_nodes: {type: int, low: 2, high: 32, log: true, start: 8}
  class_weight: {type: float, low: 1, high: 30, log: true, start: 1}
  threshold: {type: float, low: 0.05, high: 0.95, start: 0.5}
budget: 40
