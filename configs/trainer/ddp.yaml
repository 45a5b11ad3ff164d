# hebblightning run RECIPE --config trainer/ddp
# Every GPU of this machine.
trainer: {accelerator: cuda, devices: -1, strategy: ddp}
