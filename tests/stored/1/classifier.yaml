format_version: 1
wandb:
  group: folder-6c2ef3
  job_type: classifier
trainer:
  default_root_dir: repeats
  max_epochs: 2
seed_everything: 0
data:
  class_path: hebblightning.data.FolderDataModule
  init_args:
    path: pictures.npz
    batch_size: 250
    refit: true
model:
  class_path: hebblightning.Classifier
  init_args:
    threshold: 0.1
    both_signs: true
    pool: avg
    pool_grid: 4
    sqrt: true
    mirror_average: false
    readout: whitened
    schedule: linear
    stride: null
    filters: filters/filters.safetensors
