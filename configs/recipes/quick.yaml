# hebblightning run quick --data PATH
description: Three narrow layers for any large set of images, in seconds to minutes
data:
  class_path: hebblightning.data.FolderDataModule
  path: ${path}
  batch_size: 250
  refit: true
layers:
  - model:
      window: 3
      num_filters: 64
      rule: {class_path: hebblightning.rules.KrotovHopfield, delta: 0.3}
      whiten: true
      floor: 0.5
      patches: 500_000
    # The threshold keeps rounding errors on a plain background from reaching the next layer.
    encoding: {power: 2, threshold: 0.001, pool: centred, max_cells: 21, sqrt: true}
  - model:
      window: 2
      num_filters: 256
      rule: {class_path: hebblightning.rules.KrotovHopfield, delta: 0.6}
      whiten: true
      components: 64
      ridge: 0.4
      floor: 0.5
      initial: patches
      patches: 800_000
      kernels: int8
    encoding: {power: 2, pool: centred, pool_window: 7, max_cells: 10, sqrt: true}
    read: 3
  - model:
      window: 2
      num_filters: 1792
      rule: {class_path: hebblightning.rules.KrotovHopfield, delta: 0.3}
      whiten: true
      components: 128
      ridge: 1.0
      floor: 0.5
      initial: patches
      learning_rate: 0.5
      patches: 200_000
      kernels: int8
    encoding: {power: 3, pool: centred, max_cells: 2, sqrt: true}
    read: true
classifier:
  model:
    mirror_average: auto
    readout: {class_path: hebblightning.readouts.Ridge, penalty: 0.05, equalize: true}
    kernels: int8
    schedule: linear  # A ridge readout ignores this and max_epochs. readout=whitened uses them.
  trainer: {max_epochs: 6}
