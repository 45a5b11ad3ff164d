# hebblightning run cifar10-single-conv
description: The one-block CONV baseline, trained end to end on the paper's schedule
paper: {top1_error: "27.11"}
data:
  class_path: hebblightning.data.CIFAR10DataModule
  path: ${path}
  refit: true
classifier:
  model:
    window: 4
    num_filters: 400
    pool_window: 11
    pool_stride: 2
    learning_rate: 1e-4
  trainer: {max_epochs: 70}
