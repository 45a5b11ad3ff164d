# hebblightning run imagenet32-conv --data DIR
description: The four-block CONV baseline on ImageNet32, with coarse pooling for a CPU
paper: {top1_error: "79.72", top5_error: "62.58"}
data:
  class_path: hebblightning.data.ImageNet32DataModule
  path: ${path}
  batch_size: 200
  refit: true
classifier:
  model:
    window: [3, 4, 5, 8]
    num_filters: 400
    pool_grid: 2
    learning_rate: 1e-3
    schedule: linear
  trainer: {max_epochs: 1}
