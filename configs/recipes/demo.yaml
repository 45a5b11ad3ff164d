# hebblightning run demo
description: Tell which of seven photographs a crop came from; needs no network
data:
  class_path: hebblightning.data.PhotosDataModule
  batch_size: 100
  refit: true
filters:
  model:
    window: 6
    num_filters: 160
    patches: 8_000_000
classifier:
  model:
    pool_grid: 1
    readout: whitened
    schedule: linear
  trainer: {max_epochs: 10}
