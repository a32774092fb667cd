# @package _global_
# Mishra's bird in a box.
defaults:
  - override /searcher: nelder_mead
  - override /trainable: function
  - override /cluster: none
  - _self_

trainable:
  function: mishra_bird
space:
  x: {type: float, low: -10, high: 0}
  y: {type: float, low: -10, high: 0}
budget: 1000
sync: false
