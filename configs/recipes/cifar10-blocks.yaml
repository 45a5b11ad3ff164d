# hebblightning run cifar10-blocks
description: The paper's five-block network on CIFAR-10
extends: cifar10-single
paper: {top1_error: "23.40", shadow_error: about 28}
filters:
  model:
    window: [2, 3, 4, 5, 8]
    rule:
      - {class_path: hebblightning.rules.KrotovHopfield, delta: 0.1}
      - {class_path: hebblightning.rules.KrotovHopfield, delta: 0.1}
      - {class_path: hebblightning.rules.KrotovHopfield, delta: 0.2}
      - {class_path: hebblightning.rules.KrotovHopfield, delta: 0.15}
      - {class_path: hebblightning.rules.KrotovHopfield, delta: 0.2}
    patches: [40_000_000, 40_000_000, 40_000_000, 30_000_000, 20_000_000]
classifier:
  model:
    power: [20, 10, 20, 20, 10]
    pool_window: [14, 11, 11, 7, 11]
    pool_stride: 4
