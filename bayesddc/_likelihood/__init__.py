"""Data checked against a model, and its likelihood."""
