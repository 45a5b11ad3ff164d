"""W&B: the logger, artifacts, the names of metrics and the dashboard."""
