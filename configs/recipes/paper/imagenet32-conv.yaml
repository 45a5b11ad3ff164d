# hebblightning run paper/imagenet32-conv --data DIR
description: The four-block baseline with the appendix's settings
extends: imagenet32-conv
data: {mirror: true}
classifier:
  model: {pool_grid: null, pool_window: [11, 11, 7, 11], pool_stride: 2, learning_rate: 1e-4, schedule: constant}
  trainer: {max_epochs: 5}
