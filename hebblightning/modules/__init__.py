"""The two LightningModules, and their parts."""
