# @package _global_
# Mishra's bird in a disc.
defaults:
  - mishra_bird
  - _self_

constraints:
  - (x + 5)**2 + (y + 5)**2 < 25
