# @package _global_
# The shortest tour through the points of a TSPLIB or CSV file.
defaults:
  - override /searcher: annealing
  - override /trainable: tour
  - override /data: cities
  - override /cluster: none
  - _self_

budget: 200000
sync: false
