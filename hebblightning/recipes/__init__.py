"""Recipes chain LightningCLI stages. No training loop lives here."""
