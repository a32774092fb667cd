# @package _global_
# 8cnn_scaled, with the mean error over many seeds as the objective.
defaults:
  - 8cnn
  - override /space: 8cnn_scaled
  - _self_

protocols:
  paper: {repeats: 100, searcher_options: {snowpac: {raw_radius: 5}}}
  cpu: {repeats: 4, budget: 25}
