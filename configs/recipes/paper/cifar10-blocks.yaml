# hebblightning run paper/cifar10-blocks
description: The five-block network with the appendix's settings
extends: cifar10-blocks
filters:
  model: {patches: null, scaling: max_abs, learning_rate: 1e-4, minibatch: 1000}
  trainer: {max_epochs: 500}
classifier:
  model:
    power: [100, 100, 80, 60, 40]
    pool_stride: 2
    readout: adam
    learning_rate: 1e-4
    schedule: steps
  trainer: {max_epochs: 70}
