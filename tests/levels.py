"""A market model whose estimates and errors have closed forms."""

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from machines import normal
from scipy.special import expit

import bayesddc as ddc

ODDS = np.array([-1.0, -0.8, -1.3, 0.5])

SHARES = pd.DataFrame({"period": range(4), "share": expit(ODDS)})


class Levels(ddc.MarketModel):
    """Three noisy readings of one level, and a single one of another, which it fits exactly."""

    beta = 0.5

    def states(self):
        return {"age": np.arange(2)}

    def actions(self, s):
        return {"wait": ddc.Action(), "adopt": ddc.Action(terminal=True)}

    def parameters(self):
        return {name: ddc.Parameter(normal()) for name in ("early", "late")}

    def payoffs(self, p, s):
        return {"wait": 0, "adopt": 0}

    def transitions(self, p):
        return {"age": np.eye(2)}

    def prepare(self, table):
        return table.period, table.numbers("share")

    def outcomes(self, p, market, value):
        rate = pt.sigmoid(pt.stack([p["early"]] * 3 + [p["late"]]))
        return {"share": ddc.Shares(rate, market[1], {"period": market[0]}, 0.2)}
