"""Fits as files. docs/saving.md describes the formats."""
