"""Cho's mainframes on simulated data: a tax credit for upgrades against one for replacements.

Figures go to the current folder. It takes about ten minutes.
"""

from bayesddc_models import Mainframe
from bayesddc_models.cho2001 import capacity_path, credits_at_equal_outlay


def main() -> None:
    example = Mainframe.example(random_seed=1)
    fit = example.model.fit(example.data, random_seed=1)
    print("Posterior on simulated systems", fit.summary(), sep="\n")
    fit.posterior_predictive(draws=100).plot(by="age").savefig("mainframe_ages.png")
    capacity_path(fit).plot().savefig("mainframe_capacity.png")

    policies = credits_at_equal_outlay(fit, 0.1, months=12, horizon=36, draws=100)
    print("A year's tax credit on the price of capacity, at equal outlay", policies, sep="\n")
    print("What each adds and costs, for all the systems", policies.effects(), sep="\n")
    policies.plot().savefig("mainframe_credits.png")


if __name__ == "__main__":
    main()
