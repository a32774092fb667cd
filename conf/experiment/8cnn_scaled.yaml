# @package _global_
# 8cnn in the thesis's scaled space.
defaults:
  - 8cnn
  - override /space: 8cnn_scaled
  - _self_

protocols:
  paper: {searcher_options: {snowpac: {raw_radius: 5}}}
