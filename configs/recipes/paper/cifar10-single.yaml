# hebblightning run paper/cifar10-single
description: The one-block network with the appendix's 500 and 70 epochs
extends: cifar10-single
filters:
  model: {patches: null, scaling: max_abs, learning_rate: 1e-4, minibatch: 1000}
  trainer: {max_epochs: 500}
classifier:
  model: {readout: adam, learning_rate: 1e-4, schedule: steps}
  trainer: {max_epochs: 70}
