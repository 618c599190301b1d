"""Marks for the cases of a test."""

import pytest


def only_first(cases):
    """The first case always runs, and the others are `long`."""
    first, *others = cases
    return [first, *(pytest.param(case, marks=pytest.mark.long) for case in others)]
