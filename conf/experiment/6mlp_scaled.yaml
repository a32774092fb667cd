# @package _global_
# 6mlp in the thesis's scaled space.
defaults:
  - 6mlp
  - override /space: 6mlp_scaled
  - _self_

protocols:
  paper: {searcher_options: {snowpac: {raw_radius: 5}}}
