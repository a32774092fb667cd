# @package _global_
trainable: {_target_: parts.Distance, goal: 3.0}
searcher: {_target_: parts.Nudge}
space:
  x: {low: 0.0, high: 10.0}
budget: 20
