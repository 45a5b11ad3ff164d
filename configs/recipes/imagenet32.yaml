# hebblightning run imagenet32 --data DIR
description: The paper's four-block network on ImageNet32, with coarse pooling for a CPU
paper: {top1_error: "84.13", top5_error: "70.00"}
data:
  class_path: hebblightning.data.ImageNet32DataModule
  path: ${path}
  batch_size: 200
  refit: true
filters:
  data: {mirror: true}
  model:
    window: [3, 4, 5, 8]
    num_filters: 400
    rule:
      - {class_path: hebblightning.rules.KrotovHopfield, delta: 0.1}
      - {class_path: hebblightning.rules.KrotovHopfield, delta: 0.2}
      - {class_path: hebblightning.rules.KrotovHopfield, delta: 0.2}
      - {class_path: hebblightning.rules.KrotovHopfield, delta: 0.2}
    patches: [40_000_000, 40_000_000, 30_000_000, 20_000_000]
classifier:
  model:
    power: [10, 20, 20, 10]
    pool_grid: 2
    readout: whitened
    schedule: linear
  trainer: {max_epochs: 6}
