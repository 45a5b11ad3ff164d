# hebblightning run RECIPE --config logger/offline
# For nodes without internet: keep the W&B run on disk even when logged in.
wandb: {mode: offline}
