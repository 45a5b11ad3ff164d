# hebblightning run cifar10-blocks-conv
description: The five-block CONV baseline, trained end to end
extends: cifar10-single-conv
paper: {top1_error: "22.57", shadow_error: over 50}
classifier:
  model:
    window: [2, 3, 4, 5, 8]
    pool_window: [14, 11, 11, 7, 11]
    pool_stride: 4
    learning_rate: 1.2e-3
    schedule: linear
  trainer: {max_epochs: 50}
