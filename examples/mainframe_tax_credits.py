"""Cho's mainframes on simulated data: a tax credit for upgrades against one for replacements.

Figures go to the current folder. It takes about ten minutes.
"""

from bayesddc_models import Mainframe
from bayesddc_models.cho2001 import capacity_path


def main() -> None:
    example = Mainframe.example(random_seed=1)
    fit = example.model.fit(example.data, random_seed=1)
    print("Posterior on simulated systems", fit.summary(), sep="\n")
    fit.posterior_predictive(draws=100).plot(by="age").savefig("mainframe_ages.png")
    capacity_path(fit).plot().savefig("mainframe_capacity.png")

    credits = {"upgrades": {"upgrade_credit": 0.1}, "replacements": {"replace_credit": 0.1}}
    policies = fit.compare_policies(credits, horizon=60, draws=100)
    print("A tax credit of 10% on the price of capacity", policies, sep="\n")
    policies.plot().savefig("mainframe_credits.png")


if __name__ == "__main__":
    main()
