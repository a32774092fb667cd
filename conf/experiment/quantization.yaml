# @package _global_
# 41 bit widths of a ResNet-18 on CIFAR-10, under a bit budget.
defaults:
  - override /searcher: eml
  - override /trainable: quantised_resnet
  - override /data: cifar10
  - _self_

data:
  fallback: digits
space:
  bits: {type: int, low: 2, high: 8, size: 41, start: 4}
constraints:
  - sum(bits) <= 164
protocols:
  paper:
    budget: 110
    epochs: 5
    trainable: {width: 64, first_stride: 1, pretrain_epochs: 50, pretrain_lr: 1.0e-4}
  cpu:
    budget: 60
    epochs: 1
    train_size: 2000
    validation_size: 4000
    trainable: {width: 16, first_stride: 2, pretrain_epochs: 4, pretrain_lr: 2.0e-3}
