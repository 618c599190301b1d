"""Predictions, policies and checks, with their tables and plots."""
