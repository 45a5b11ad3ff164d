# hebblightning run transfer-to-cifar10-conv --data DIR
description: Backpropagation filters from ImageNet32, frozen in the five-block CIFAR-10 network
extends: transfer-to-cifar10
paper: {top1_error: "22.32"}
data:
  source: {mirror: false, batch_size: 200}
filters:
  model:
    class_path: hebblightning.Classifier
    window: [2, 3, 4, 5, 8]
    num_filters: 400
    pool_grid: 2
    learning_rate: 1e-3
    schedule: linear
  trainer: {max_epochs: 1}
classifier:
  model: {power: 1}
