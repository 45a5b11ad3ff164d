# hebblightning run paper/imagenet32 --data DIR
description: The four-block network with the appendix's settings
extends: imagenet32
filters:
  model: {patches: null, scaling: max_abs, learning_rate: 1e-4, minibatch: 10_000}
  trainer: {max_epochs: 50}
classifier:
  data: {mirror: true}
  model:
    power: [100, 80, 60, 40]
    pool_grid: null
    pool_window: [11, 11, 7, 11]
    pool_stride: 2
    readout: adam
    learning_rate: 1e-4
    schedule: steps-imagenet
  trainer: {max_epochs: 48}
