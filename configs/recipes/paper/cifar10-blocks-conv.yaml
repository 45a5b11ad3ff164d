# hebblightning run paper/cifar10-blocks-conv
description: The five-block baseline with the appendix's settings
extends: cifar10-blocks-conv
classifier:
  model: {pool_stride: 2, learning_rate: 1e-4, schedule: steps}
  trainer: {max_epochs: 70}
