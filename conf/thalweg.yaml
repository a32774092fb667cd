# The groups. All other keys and their defaults are in experiments/config/schema.py.
defaults:
  - searcher: auto
  - trainable: null
  - space: null
  - data: null
  - scale: auto
  - scheduler: none
  - cluster: local
  - tracker: wandb
  - _self_
