# hebblightning run cifar10-single
description: The paper's one-block network on CIFAR-10, in about a minute
paper: {top1_error: "27.80"}
data:
  class_path: hebblightning.data.CIFAR10DataModule
  path: ${path}
  refit: true
filters:
  model:
    window: 4
    num_filters: 400
    rule: {class_path: hebblightning.rules.KrotovHopfield, delta: 0.2, rank: 2}
    patches: 42_050_000  # one epoch of the 50,000 images
classifier:
  model:
    power: 40
    pool_window: 11
    pool_stride: 2
    readout: whitened
    schedule: linear
  trainer: {max_epochs: 6}
