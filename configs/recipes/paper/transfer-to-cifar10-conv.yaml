# hebblightning run paper/transfer-to-cifar10-conv --data DIR
description: Backpropagation transfer to CIFAR-10 with the appendix's settings
extends: transfer-to-cifar10-conv
data:
  source: {mirror: true}
filters:
  model: {pool_grid: null, pool_window: [14, 11, 11, 7, 11], learning_rate: 1e-4, schedule: constant}
  trainer: {max_epochs: 5}
classifier:
  model:
    pool_stride: 2
    readout: adam
    learning_rate: 1e-4
    schedule: steps
  trainer: {max_epochs: 70}
