"""Parameters that the data cannot tell apart are named."""

import bayesddc as ddc
from bayesddc_models import BusEngine

WIDE = ddc.Prior("Normal", mu=0, sigma=3)


class Redundant(BusEngine):
    def parameters(self):
        return {**super().parameters(), "level": ddc.Parameter(WIDE), "scale": ddc.Parameter(WIDE)}

    def payoffs(self, p, s):
        payoffs = super().payoffs(p, s)
        return {
            "keep": p["level"] + p["scale"] * payoffs["keep"],
            "replace": p["level"] + payoffs["replace"],
        }


def test_identification_names_a_constant_and_a_product(bus):
    assert bus.model.identification(bus.data).passed
    found = Redundant().identification(bus.data)
    assert sorted(found.unidentified) == [("level",), ("theta", "scale")]
    assert "Not identified" in str(found)
