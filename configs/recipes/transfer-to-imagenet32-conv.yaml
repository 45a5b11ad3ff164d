# hebblightning run transfer-to-imagenet32-conv --data DIR
description: Backpropagation filters from CIFAR-10, frozen in the four-block ImageNet32 network
extends: transfer-to-imagenet32
paper: null
filters:
  model:
    class_path: hebblightning.Classifier
    window: [3, 4, 5, 8]
    num_filters: 400
    pool_grid: 2
    learning_rate: 1e-3
    schedule: linear
  trainer: {max_epochs: 2}
classifier:
  model: {power: 1}
