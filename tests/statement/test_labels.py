"""What is labelled is read by label."""

import numpy as np
import pandas as pd
import pytest
import reference
import xarray as xr
from machines import (
    TABLE,
    TRUTH,
    Machine,
    machine_log_probs,
    normal,
    plain_probabilities,
)

import bayesddc as ddc

LEVELS = list("abcdefgh")


class Effects(Machine):
    def parameters(self):
        return {**super().parameters(), "fe": ddc.Parameter(normal(), coords={"level": LEVELS})}

    def payoffs(self, p, s):
        return {"keep": p["fe"][s["wear"]] + p["fe"]["c"], "renew": -p["cost"]}


SHUFFLED = pd.Series(TABLE, LEVELS).iloc[[3, 0, 7, 1, 2, 6, 5, 4]]


@pytest.mark.parametrize(
    "fe",
    [
        SHUFFLED,
        SHUFFLED.to_dict(),
        SHUFFLED.rename_axis("level").to_xarray(),
        SHUFFLED.rename("fe[{}]".format),
        pd.Series(TABLE),
    ],
    ids=["series", "dict", "data array", "summary", "no labels"],
)
def test_labelled_values_are_read_by_label(fe):
    expected = plain_probabilities(TABLE + TABLE[2])
    np.testing.assert_allclose(Effects().solve({**TRUTH, "fe": fe}).choice_probabilities, expected)
    np.testing.assert_allclose(Effects(priors={"fe": fe}).priors["fe"], TABLE)
    prior = ddc.Prior("Normal", mu=fe, sigma=1)
    np.testing.assert_allclose(Effects(priors={"fe": prior}).priors["fe"].arguments["mu"], TABLE)


def test_two_labelled_axes_may_come_in_either_order():
    model = Effects(n_types=2, varying=["cost", "fe"])
    fe = xr.DataArray([2 * SHUFFLED, SHUFFLED], {"type": [1, 0], "level": SHUFFLED.index}).T
    solution = model.solve({**TRUTH, "fe": fe}, group=1)
    np.testing.assert_allclose(solution.params["fe"], 2 * TABLE)


def test_other_labels_are_refused():
    with pytest.raises(ddc.ModelError, match=r"labels of fe are D, A, .* must be a, b"):
        Effects().solve({**TRUTH, "fe": SHUFFLED.rename(str.upper)})


def test_a_labelled_matrix_is_read_by_label():
    matrix = pd.DataFrame(reference.bus_transition(TRUTH["p"], 8)[0]).iloc[::-1, ::-1]

    class Model(Machine):
        def transitions(self, p):
            return {"wear": ddc.Chain(matrix)}

    expected = np.exp(machine_log_probs(**TRUTH))
    np.testing.assert_allclose(Model().solve(TRUTH).choice_probabilities, expected)
