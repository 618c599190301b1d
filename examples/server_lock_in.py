"""Lőrincz's servers: step 2 on the paper's figures, then all three steps on simulated data.

Figures go to the current folder. It takes about twenty minutes.
"""

import bayesddc as ddc
from bayesddc_models import Server
from bayesddc_models.lorincz2005 import published_inclusive_values


def main() -> None:
    published = Server().fit(published_inclusive_values(), random_seed=1)
    print("The VAR of the published inclusive values")
    print(published.summary().filter(like="var_", axis=0))

    example = Server.example(random_seed=1)
    models = example.model.specifications()
    fits = {name: model.fit(example.data, random_seed=1) for name, model in models.items()}
    print("Simulated data", fits["full"].summary().filter(like="nesting", axis=0), sep="\n")
    print(ddc.compare(fits, share=0.5, blocks=11))  # the later half, a quarter at a time

    policies = fits["full"].compare_policies(
        {
            "Linux 10% cheaper": {"price_factor": [0.9, 1, 1, 1, 1]},
            "NT 10% cheaper for a year": ddc.Scenario(
                {"price_factor": [1, 0.9, 1, 1, 1]}, start=6, periods=4, announced=True
            ),
            "better NT upgrades": {"upgrade_quality": [0, 0.5, 0, 0, 0]},
            "twice the breakdowns": {"q": lambda q: 2 * q},  # rests on the normalisation of flow
        }
    )
    print(policies, policies.effects().to_string(), sep="\n")
    policies.paths("share_of_new_sales").plot().savefig("server_shares.png")


if __name__ == "__main__":
    main()
