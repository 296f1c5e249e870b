"""A deck's phases, from everything that implies them."""

import pytest
from support.decks import deck_text, open_deck

from hpcopt.study.load import load_study
from hpcopt.templates import write_study


def deck_with(folder, keywords):
    text = deck_text().replace("OIL\nWATER\nGAS\nDISGAS\n", keywords.replace(";", "\n") + "\n")
    (folder / "MODEL.DATA").write_text(text)
    return folder / "MODEL.DATA"


@pytest.mark.parametrize(
    ("keywords", "absent"),
    [
        ("WATER;COMPS; 3 /", ""),
        ("COMPS; 3 /", ""),
        ("", ""),
        ("BLACKOIL", ""),
        ("WATER;OIL;DISGAS", ""),
        ("WATER;GAS;VAPOIL", ""),
        ("OIL;WATER", "FGPR"),
        ("gas;water", "FOPR"),
        ("GASWAT", "FOPR"),
        ("CO2STORE", "FOPR"),
        ("GAS;H2STORE", "FOPR"),
        ("OIL;GAS;CO2STORE", "FWPR"),
    ],
)
def test_only_a_phase_that_the_deck_rules_out_is_zero(tmp_path, keywords, absent):
    model = open_deck(deck_with(tmp_path, keywords))
    assert [name for name in ("FOPR", "FWPR", "FGPR") if model.lacks(name)] == absent.split()


@pytest.mark.parametrize("storage", ["CO2STORE", "CO2STOR", "H2STORE"])
def test_brine_in_the_oil_phase_is_not_sold(tmp_path, storage):
    deck = deck_with(tmp_path, f"OIL;GAS;{storage}")
    prices = load_study(write_study(tmp_path, None, deck, simulate=False)).definition.prices
    assert prices.oil_is_brine
    assert not any(prices.oil_price)
