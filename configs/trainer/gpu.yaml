# hebblightning run RECIPE --config trainer/gpu
trainer: {accelerator: cuda, devices: 1}
