# @package _global_
# 15cnn in the thesis's scaled space.
defaults:
  - 15cnn
  - override /space: 15cnn_scaled
  - _self_

protocols:
  paper: {searcher_options: {snowpac: {raw_radius: 5}}}
