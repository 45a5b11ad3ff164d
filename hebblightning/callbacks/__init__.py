"""Callbacks for health, checkpoints and W&B."""
