"""Every summary name that a study may use, against what Flow writes for it."""

from dataclasses import replace

from support.decks import WELLS, make_plan, needs_wheel, open_deck, simulate, write_deck
from support.schedules import RUNSPEC, TUBING

from hpcopt.errors import InputError
from hpcopt.simulators.quantities import KEYWORDS
from hpcopt.templates.co2_storage.deck import deck_text

LIFTED = TUBING.replace("THP ' ' FIELD", "THP GRAT FIELD")
SCHEDULE = f"""{LIFTED}{WELLS}WCONHIST
 P2 OPEN ORAT 100 5 50 1 20 /
/
WCONPROD
 P1 OPEN BHP 5* 1000 1* 1 200 /
/
WCONINJH
 I1 GAS OPEN 900 /
/
GCONSUMP
 NORTH 5 3 /
/
TSTEP
 60 /
WCONINJH
 I1 WATER OPEN 900 /
/
TSTEP
 60 /
"""
OWNERS = {"W": ["P1", "P2", "I1"], "G": ["NORTH", "SOUTH", "INJ"], "R": ["1"], "B": ["1,1,1"]}
# Neither deck injects oil, or has solvent, vaporized oil or a network.
NOT_IN_THESE = ("OIR", "OIT", "NPR", "NPT", "NIR", "NIT", "OPRS", "OPTS", "OIPG", "PR")


def names_of(keyword):
    return [f"{keyword}:{owner}" for owner in OWNERS.get(keyword[0], ())] or [keyword]


def nonzero(deck, keywords, folder):
    names = tuple(name for keyword in keywords for name in names_of(keyword))
    rates = simulate(open_deck(deck), replace(make_plan({}), optional=names), {}, folder)
    return {name.partition(":")[0] for name, values in rates.items() if values.any()}


@needs_wheel
def test_flow_works_out_each_quantity_or_it_is_refused(tmp_path):
    offered = {keyword for keyword in KEYWORDS if not keyword.startswith("CO2_")}
    deck, refused = write_deck(tmp_path, SCHEDULE, runspec=RUNSPEC), set()
    for keyword in offered - (given := nonzero(deck, offered, tmp_path)):
        try:
            open_deck(deck).bind(make_plan({}, quantities=names_of(keyword)[:1]))
        except InputError:
            refused.add(keyword)
    (store := tmp_path / "STORE.DATA").write_text(deck_text(1))
    given |= nonzero(
        store, {keyword for keyword in offered - given if keyword[0] in "FR"}, tmp_path
    )
    assert not given & refused
    assert {"FPRH", "FOSAT", "FAQR"} <= refused
    assert {keyword[1:] for keyword in offered - given - refused} == set(NOT_IN_THESE)
