# hebblightning run folder --data DIR
description: Your own images, arrays or parquet, with or without labels
data:
  class_path: hebblightning.data.FolderDataModule
  path: ${path}
  batch_size: 250
  refit: true
layers:
  - model:
      window: auto
      num_filters: 64
      rule: {class_path: hebblightning.rules.KrotovHopfield, delta: 0.3}
      whiten: true
      floor: 1.0
      patches: 500_000
    # The threshold keeps rounding errors on a plain background from reaching the next layer.
    encoding: {power: 2, threshold: 0.001, pool: centred, cells: 16, sqrt: true}
    read: auto
  - model:
      window: 2
      num_filters: 256
      rule: {class_path: hebblightning.rules.KrotovHopfield, delta: 0.6}
      whiten: true
      components: 128
      ridge: 0.4
      floor: 0.5
      initial: patches
      patches: 500_000
    encoding: {power: 2, pool: centred, pool_window: 7, cells: 7, sqrt: true}
    read: auto
  - model:
      window: 3
      num_filters: 2048
      rule: {class_path: hebblightning.rules.KrotovHopfield, delta: 0.3}
      whiten: true
      components: 384
      ridge: 1.0
      floor: 0.5
      initial: patches
      learning_rate: 0.5
      patches: 200_000
    encoding: {power: 4, pool: centred, pool_window: 1, pool_stride: 1, sqrt: true}
    read: auto
classifier:
  model:
    mirror_average: auto
    tones: auto
    readout: {class_path: hebblightning.readouts.Ridge}
    schedule: linear  # A ridge readout ignores this and max_epochs. readout=whitened uses them.
  trainer: {max_epochs: 20}
