"""Errors, limits, files, executors and other small tools that know no model."""
