# @package _global_
# 19cnn in the thesis's scaled space.
defaults:
  - 19cnn
  - override /space: 19cnn_scaled
  - _self_

protocols:
  paper: {searcher_options: {snowpac: {raw_radius: 5}}}
