"""Das's cement kilns on simulated data: joint against two-step intervals, and a fuel shock.

Figures go to the current folder. It takes about five minutes.
"""

import pandas as pd

from bayesddc_models import CementKiln
from bayesddc_models.das1992 import chi_square, fitted_shares, fuel_shock, sensitivity

STEP_1 = ["alpha", "AVLI", "AVFI0", "delta", "AVEI"]


def main() -> None:
    example = CementKiln.example(random_seed=1)
    fit = example.model.fit(example.data, random_seed=1)
    joint = fit.summary().filter(regex="^(?!.*_chain)", axis=0)
    print("Posterior on simulated kilns", joint, chi_square(fit).summary(), sep="\n")
    fitted_shares(fit, "year").plot().savefig("kiln_years.png")
    sensitivity(fit)["fuel_price"].plot().savefig("kiln_fuel_price.png")
    fuel_shock(fit, 1.5, years=2).plot().savefig("kiln_shock.png")

    # The paper takes its step 1 and the price chains as known.
    means = fit.idata.posterior.mean(["chain", "draw"])
    known = {name: x.to_numpy() for name, x in means.items() if name in STEP_1 or "chain" in name}
    second = example.model.replace(priors=known).fit(example.data, random_seed=1).summary()
    widths = pd.DataFrame(
        {name: t["97.5%"] - t["2.5%"] for name, t in [("joint", joint), ("step 1 known", second)]}
    )
    widths = widths.loc[["c", "ch", "cd", "cSV", "h", "d", "SV"]]
    print(
        "Widths of 95% intervals",
        widths.assign(ratio=widths["joint"] / widths["step 1 known"]),
        sep="\n",
    )


if __name__ == "__main__":
    main()
