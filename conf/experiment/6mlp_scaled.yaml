# @package _global_
# 6mlp in the thesis's scaled space.
defaults:
  - 6mlp
  - override /space: 6mlp_scaled
  - _self_
