# hebblightning run best --data PATH
description: The layers of quick, much wider, for the lowest error; needs 16 GB
extends: quick
enlarge_below: 32
layers:
  - model: {num_filters: 128, patches: 3_000_000}
  - model: {num_filters: 1024, components: 256, patches: 3_000_000}
  - model: {num_filters: 11008, components: 768, learning_rate: 0.2, patches: 2_000_000}
    encoding: {max_cells: 3, overlap: 1}
classifier:
  model:
    shifts: 10  # or as many as fit in 12 GB
    readout:
      class_path: hebblightning.readouts.Ridge
      penalty: 0.03
      equalize: true
      matrix_scaling: true
