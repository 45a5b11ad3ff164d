# hebblightning run paper/transfer-to-cifar10 --data DIR
description: Hebbian transfer to CIFAR-10 with the appendix's settings
extends: transfer-to-cifar10
filters:
  model: {patches: null, scaling: max_abs, learning_rate: 1e-4, minibatch: 10_000}
  trainer: {max_epochs: 50}
classifier:
  model:
    power: [100, 100, 80, 60, 40]
    pool_stride: 2
    readout: adam
    learning_rate: 1e-4
    schedule: steps
  trainer: {max_epochs: 70}
