"""With latent classes, the mode nearest the priors' centre can be a false one."""

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest
from scipy.special import expit

import bayesddc as ddc
from bayesddc._density import Density
from bayesddc._optimise import climb
from bayesddc._start import starting_point


class Trap(ddc.MarketModel):
    """The data fits exactly at bend = 1, but a barrier stands between that and bend = 0."""

    beta = 0.9

    def states(self):
        return {"age": np.arange(2)}

    def actions(self, s):
        return {"wait": ddc.Action(), "adopt": ddc.Action(terminal=True)}

    def parameters(self):
        normal = ddc.Prior("Normal", mu=0, sigma=2)
        return {
            "taste": ddc.Parameter(normal, "real", {"class": range(2)}, ordered=True),
            "bend": ddc.Parameter(normal),
        }

    def payoffs(self, p, s):
        return {"wait": 0, "adopt": 0}

    def transitions(self, p):
        return {"age": np.eye(2)}

    def prepare(self, table):
        return table.period, table.numbers("share")

    def likelihood(self, p, market):
        pass

    def outcomes(self, p, market, value):
        bend = p["bend"] + value[1] - value[0]  # the two ages are worth the same
        odds = pt.stack([*p["taste"], bend, 20 * bend * pt.exp(-25 * bend**2)])
        rate = pt.sigmoid(pt.repeat(odds, 2))
        return {"share": ddc.Shares(rate, market[1], {"period": market[0]}, 0.05)}


ODDS = np.add.outer([-1, 1, 1, 0], [-0.05, 0.05]).ravel()
DATA = pd.DataFrame({"period": range(8), "share": expit(ODDS)})


def test_the_posteriors_search_passes_a_false_mode():
    density = Density(Trap().build(DATA), compiled=False)
    assert abs(density.values(climb(density, density.centre(), 1e-4))["bend"]) < 0.1
    found = density.values(starting_point(density, density.centre()))
    assert [*found["taste"], found["bend"]] == pytest.approx([-1, 1, 1], abs=0.01)


def test_maximum_likelihood_passes_it_too():
    found = Trap().mle(DATA).params
    assert [*found["taste"], found["bend"]] == pytest.approx([-1, 1, 1], abs=1e-4)


def test_a_check_ends_the_first_climb_but_only_skips_a_later_one():
    density = Density(Trap().build(DATA), compiled=False)

    def at_most(limit):
        def check(x):
            if density.values(x)["bend"] > limit:
                raise ddc.EstimationError("too far")

        return check

    found = density.values(starting_point(density, density.centre(), at_most(0.5)))
    assert abs(found["bend"]) < 0.1
    with pytest.raises(ddc.EstimationError, match="too far"):
        starting_point(density, density.centre(), at_most(-1))
