import warnings

import numpy as np
import pytest

import bayesddc as ddc

VALUES = [0.1, 0.2, 0.3]


def payoff_of(expression, labels, grid=None):
    """The payoff at each value of the state `g`, where the parameter `x` has these labels."""

    class Static(ddc.Model):
        beta = 0.0

        def states(self):
            return {"g": grid or labels}

        def actions(self, s):
            return {"a": ddc.Action(), "b": ddc.Action()}

        def parameters(self):
            prior = ddc.Prior("Normal", mu=0, sigma=1)
            return {"x": ddc.Parameter(prior, coords={"grade": labels})}

        def payoffs(self, p, s):
            return {"a": 0, "b": expression(p["x"], s["g"])}

        def transitions(self, p):
            return {}

    probs = np.asarray(Static().solve({"x": VALUES}).choice_probabilities)
    return np.log(probs[:, 1] / probs[:, 0])


@pytest.mark.parametrize("labels", [[-1, 0, 1], [2, 1, 0]])
def test_labels_that_are_also_positions_warn_and_stay_positions(labels):
    with pytest.warns(ddc.FitWarning, match="numbers are positions"):
        found = payoff_of(lambda x, g: x[g], labels)
    assert found == pytest.approx(np.take(VALUES, labels))


@pytest.mark.parametrize(
    ("expression", "labels"),
    [
        (lambda x, g: x[g], [1, 2, 3]),
        (lambda x, g: x[g.astype("int64")], [1, 2, 3]),
        (lambda x, g: x[10], [30, 10, 20]),
        (lambda x, g: x[1.0], [0.5, 1.0, 2.0]),
    ],
)
def test_labels_that_cannot_be_positions_are_refused(expression, labels):
    with pytest.raises(ddc.ModelError, match=r"numbers are positions.*use text"):
        payoff_of(expression, labels)


def test_text_and_plain_positions_index_in_silence():
    with warnings.catch_warnings():
        warnings.simplefilter("error", ddc.FitWarning)
        assert payoff_of(lambda x, g: x["10"], [30, 10, 20]) == pytest.approx([0.2] * 3)
        assert payoff_of(lambda x, g: x[g], [2, 1, 0], ["2", "1", "0"]) == pytest.approx(VALUES)
        assert payoff_of(lambda x, g: x[g], [0, 1, 2]) == pytest.approx(VALUES)
        assert payoff_of(lambda x, g: x[g - 1], [1, 2, 3]) == pytest.approx(VALUES)
        assert payoff_of(lambda x, g: x[1] + x[1:].sum(), [1, 2, 3]) == pytest.approx([0.7] * 3)


@pytest.mark.parametrize("summary", [np.median, lambda g: max(g) - 1])
def test_a_summary_of_a_state_is_taken_on_plain_arrays(summary):
    found = payoff_of(lambda x, g: x[0] * (g > summary(g)), [0, 1, 2])
    assert found == pytest.approx([0, 0, 0.1])


def test_what_has_no_meaning_names_its_cause():
    with pytest.raises(ddc.ModelError, match="Give it a list"):
        payoff_of(lambda x, g: x[0] * np.isin(g, {1, 2}), [0, 1, 2])
    with pytest.raises((TypeError, ddc.ModelError), match=r"Python's max.*np\.maximum"):
        payoff_of(lambda x, g: max(x[0], 1), [0, 1, 2])
