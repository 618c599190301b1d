"""Modes, maximum likelihood, NUTS and reweighting."""
