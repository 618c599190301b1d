"""A program written against a release keeps working."""

from pathlib import Path

import pytest
from surface import surface

import bayesddc as ddc

RELEASES = sorted((Path(__file__).parent / "released").glob("*.txt"))
# Names that a user's subclass may well have for purposes of its own.
COMMON = ["horizon", "covariates", "weights", "spec", "space", "method", "money", "outcomes"]


@pytest.fixture(scope="module")
def now():
    return set(surface())


@pytest.fixture(scope="module", params=RELEASES, ids=lambda path: path.stem)
def then(request):
    return request.param.read_text("utf-8").splitlines()


def test_every_released_name_argument_and_flag_is_still_there(then, now):
    assert len(then) > 1000
    assert [line for line in then if line not in now and "is required" not in line] == []


def test_no_released_call_needs_a_new_argument(then, now):
    released = {line.partition("(")[0] for line in then}
    required = {line for line in now if line.endswith("is required)")} - set(then)
    assert [line for line in required if line.partition("(")[0] in released] == []


@pytest.mark.parametrize("name", COMMON)
def test_common_names_are_left_to_subclasses(name):
    assert not hasattr(ddc.Model, name)
    assert not hasattr(ddc.Model, f"_{name}")
