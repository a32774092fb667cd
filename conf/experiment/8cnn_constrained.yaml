# @package _global_
# 8cnn with kernels and strides, under a measured limit on multiply-adds.
defaults:
  - 8cnn
  - override /space: 8cnn_kernels
  - _self_

measured: true
constraints:
  - stride1 <= kernel1
  - stride2 <= kernel2
trainable:
  max_multiply_adds: 600000  # the start point needs twice this on MNIST
