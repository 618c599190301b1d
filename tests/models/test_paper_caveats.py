"""Scenarios that do not mean what they seem to, and the caveats that say so."""

import numpy as np
import pytest


def caveats(model):
    return {name: own.caveat for name, own in model.parameters().items() if own.caveat}


def test_processor_expectations_point_to_innovation(processors):
    found = caveats(processors.model)
    processes = {name for name in processors.truth if name.startswith(("var_", "jump_", "catch_"))}
    assert set(found) == processes
    assert all("not the path" in text and "change innovation" in text for text in found.values())


@pytest.mark.heavy
def test_server_expectations_leave_the_path_as_it_is(servers):
    model, truth = servers.model, servers.truth
    hopeful = {**truth, "var_outlook": truth["var_outlook"] + 0.3}
    before, after = (model.predict(p, servers.data) for p in (truth, hopeful))
    assert before["new_inclusive_value"].equals(after["new_inclusive_value"])
    assert not np.allclose(before["new_probability"], after["new_probability"])
    for name in truth:
        assert name.startswith("var_") == ("what customers expect" in caveats(model).get(name, ""))


@pytest.mark.heavy
def test_the_effect_of_breakdowns_rests_on_flow(servers):
    """A flow paid until the breakdown is worth a lump sum at the purchase, at the fitted q only."""
    model, truth, survival = servers.model, servers.truth, 0.97 * (1 - 0.0175)
    lump = np.array([[0.2 * survival / (1 - survival)], [0]])
    twin = {**truth, "flow": 0.2, "constant": truth["constant"] - lump}

    def rate(p, q):
        return model.predict({**p, "q": q}, servers.data)["new_probability"].mean().item()

    assert rate(twin, 0.0175) == pytest.approx(rate(truth, 0.0175), rel=1e-6)
    assert rate(twin, 0.035) < 0.9 * rate(truth, 0.035)
    assert "normalisation of flow" in caveats(model)["q"]
    assert "q" not in caveats(model.replace(specification="static"))  # nobody looks ahead to a flow
