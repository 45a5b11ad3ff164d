# hebblightning run paper/transfer-to-imagenet32 --data DIR
description: Hebbian transfer to ImageNet32 with the appendix's settings
extends: transfer-to-imagenet32
data:
  target: {mirror: true}
filters:
  model: {patches: null, scaling: max_abs, learning_rate: 1e-4, minibatch: 1000}
  trainer: {max_epochs: 500}
classifier:
  model:
    power: [100, 80, 60, 40]
    pool_grid: null
    pool_window: [11, 11, 7, 11]
    pool_stride: 2
    readout: adam
    learning_rate: 1e-4
    schedule: steps-imagenet
  trainer: {max_epochs: 48}
