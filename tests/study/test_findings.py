"""Which wells are said to have missed their targets, and which to be shut."""

import pytest
from support.deck_studies import initial_rates, study_of
from support.decks import CONTROLS, WELLS, needs_wheel, write_deck

from hpcopt.study.findings import off_target, shut_wells


@needs_wheel
@pytest.mark.parametrize(
    ("event", "missed", "shut"),
    [
        ("WEFAC\n I1 0.8 /\n P1 0.5 /\n/\nGEFAC\n NORTH 0.9 /\n/\n", [], []),
        ("WECON\n P1 5000 /\n/\n", [], ["P1 in step 3 (2030-03-02 to 2030-04-01)"]),
        ("WELOPEN\n P2 SHUT /\n/\n", [], ["P2 in steps 2-3 (2030-01-31 to 2030-04-01)"]),
        ("WELTARG\n P1 BHP 2700 /\n/\nWEFAC\n P1 0.8 /\n/\n", ["P1"], []),
    ],
)
def test_downtime_and_a_shut_well_are_no_missed_target(tmp_path, event, missed, shut):
    deck = write_deck(tmp_path, f"{WELLS}{CONTROLS}TSTEP\n 30 /\n{event}TSTEP\n 2*30 /\n")
    study = study_of(deck, tmp_path)
    found = study.definition, study.definition.initial
    rates = [initial_rates(study)]
    assert [line.split()[0] for line in off_target(*found, rates, {})] == missed
    assert shut_wells(*found, rates, {}) == shut
