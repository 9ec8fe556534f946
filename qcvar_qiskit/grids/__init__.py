"""Chooses a model's grid for a question, and measures its error against the model itself."""
