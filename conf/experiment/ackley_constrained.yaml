# @package _global_
# Ackley's function in 10 dimensions, on 2e-5 of its box.
defaults:
  - override /searcher: eml
  - override /trainable: function
  - override /cluster: none
  - _self_

trainable:
  function: ackley
space:
  x: {type: float, low: -5, high: 10, size: 10}
constraints:
  - sum(x) <= 0
  - sum(x**2) <= 25
budget: 210
