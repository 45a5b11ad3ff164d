# hebblightning run paper/transfer-to-imagenet32-conv --data DIR
description: Backpropagation transfer to ImageNet32, which the paper did not run
extends: transfer-to-imagenet32-conv
data:
  target: {mirror: true}
filters:
  model: {pool_grid: null, pool_window: [11, 11, 7, 11], pool_stride: 2, learning_rate: 1e-4, schedule: steps}
  trainer: {max_epochs: 70}
classifier:
  model:
    pool_grid: null
    pool_window: [11, 11, 7, 11]
    pool_stride: 2
    readout: adam
    learning_rate: 1e-4
    schedule: steps-imagenet
  trainer: {max_epochs: 48}
