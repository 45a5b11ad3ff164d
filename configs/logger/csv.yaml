# hebblightning run RECIPE --config logger/csv
# The CSV log alone.
wandb: {mode: disabled}
