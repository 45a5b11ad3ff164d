# hebblightning run RECIPE --config trainer/ddp-cpu
# Two processes on gloo, to try DDP without a GPU.
trainer: {accelerator: cpu, devices: 2, strategy: ddp}
