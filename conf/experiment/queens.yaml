# @package _global_
# Queens that do not attack each other; space.order.size is the board.
defaults:
  - override /searcher: annealing
  - override /trainable: queens
  - override /cluster: none
  - _self_

space:
  order: {type: permutation, size: 40}
budget: 200000
target: 0
sync: false
