import codecs
import datetime
import os

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.decks import CONTROLS, PERM, PLAIN, WELLS, deck_text, open_deck, write_deck

from hpcopt.errors import InputError
from hpcopt.simulators.deck.files import MAX_FILE_BYTES
from hpcopt.simulators.deck.reader import MAX_INCLUDE_DEPTH, read_deck
from hpcopt.simulators.deck.records import read_record, write_items
from hpcopt.simulators.deck.schedule import Timeline

seeded = settings(derandomize=True, deadline=None, database=None, max_examples=60)
ROLES = {"P1": "producer", "P2": "producer", "I1": "injector"}

words = st.text("ABab019_-/*. ,", min_size=1, max_size=8).filter(lambda t: t == t.strip())
items = st.lists(st.none() | words | st.floats(-1e9, 1e9).map(repr), max_size=12).map(tuple)
gaps = st.sampled_from([" ", "\t", " , ", "\n", "\r\n  ", " -- it's a / 'comment\n"])


def meaning(deck):
    timeline = Timeline(read_deck(deck))
    return [(moment.days, moment.wells) for moment in timeline.moments]


@seeded
@given(items)
def test_written_items_are_read_back(record):
    assert read_record(f"{write_items(record)} / ignored\n".encode(), 0)[0] == record


@seeded
@given(st.lists(st.tuples(st.integers(1, 9), st.sampled_from(["", "2.5", "'A B'", "OPEN"]), gaps)))
def test_repeat_counts_expand_whatever_lies_between_them(parts):
    text = "".join(f"{count}*{value}{gap}" for count, value, gap in parts) + "/\n"
    expected = [value.strip("'") or None for count, value, _ in parts for _ in range(count)]
    assert list(read_record(text.encode(), 0)[0]) == expected


@seeded
@given(data=st.data())
def test_a_deck_means_the_same_however_it_is_spelt_and_cut_into_files(data, tmp_path_factory):
    folder = tmp_path_factory.mktemp("a deck's")
    expected = meaning(write_deck(folder))
    noise = st.sampled_from(["", "\n", "-- DATES \xe9 / 'x\n", "SKIP\nTSTEP\n 9 /\nENDSKIP\n"])
    chunks = []
    for line in deck_text().splitlines():
        if line[0].isalpha():
            line = data.draw(st.sampled_from([line, line.lower(), f"  {line} -- END"]))
            chunks.append(data.draw(noise))
        elif "'P" in line:
            line = line.replace("'", data.draw(st.sampled_from(["'", ""])))
            line = line.replace(" ", data.draw(gaps)) + data.draw(st.sampled_from(["", " END /"]))
        chunks[-1] += line + "\n"
    for number in range(data.draw(st.integers(0, 4))):
        first, last = sorted(data.draw(st.integers(0, len(chunks))) for _ in range(2))
        encoding = data.draw(st.sampled_from(["utf-8", "utf-8-sig", "cp1252", "utf-16"]))
        newline = data.draw(st.sampled_from(["\n", "\r\n"]))
        text = "".join(chunks[first:last]).rstrip("\n")
        (folder / f"part {number}.inc").write_text(text, encoding, newline=newline)
        chunks[first:last] = [f"INCLUDE\n 'part {number}.inc' /\n"]
    (folder / "MODEL.DATA").write_text("".join(chunks))
    assert meaning(folder / "MODEL.DATA") == expected


def test_times_add_up_over_dates_and_tstep(tmp_path):
    steps = "TSTEP\n 2*10.5 1D1 /\nDATES\n 1 JLY 2030 /\n 2 'jul' 2030 12:00:00 /\n/\nTSTEP\n 1/\n"
    deck = write_deck(tmp_path, WELLS + steps)
    assert [days for days, _ in meaning(deck)] == [0, 10.5, 21, 31, 181, 182.5, 183.5]
    assert read_deck(deck).start == datetime.datetime(2030, 1, 1)


@pytest.mark.parametrize(
    "include",
    [
        "'$ROCK/perm.inc' /",
        "sub/rock/perm.inc /",
        r"'.\Sub\Rock\PERM.INC' /",
        '"sub/rock/perm.inc"/',
    ],
)
def test_an_include_is_found_by_alias_without_quotes_or_as_windows_names_it(tmp_path, include):
    (tmp_path / "sub/rock").mkdir(parents=True)
    (tmp_path / "sub/rock/perm.inc").write_text(PERM)
    runspec = "PATHS\n 'ROCK' 'sub/rock' /\n/\n"
    model = open_deck(write_deck(tmp_path, perm=f"INCLUDE\n{include}\n", runspec=runspec))
    assert model.files == (tmp_path / "MODEL.DATA", tmp_path / "sub/rock/perm.inc")


@pytest.mark.parametrize(
    "changes",
    [
        {"runspec": "TITLE\nLAB test of the END\n"},
        {"perm": PERM + "FAULTS\n END 1 1 1 1 1 1 X /\n/\n"},
        {"schedule": "RPTSCHED\n WELSPECS\n SUMMARY /\n" + PLAIN},
        {"schedule": PLAIN + "END\nWELSPECS\n 'GHOST' 'G' 1 1 /\nand some notes\n"},
        {"schedule": PLAIN + "GCONPROD\n FIELD ORAT 900 /\n/\n"},
    ],
)
def test_words_that_only_look_like_keywords_are_passed_over(tmp_path, changes):
    assert open_deck(write_deck(tmp_path, **changes)).wells == ROLES


def test_well_lists_and_patterns_name_the_right_wells(tmp_path):
    lists = "WLIST\n '*A' NEW 'P*' I1 /\n '*B' NEW /\n '*B' MOV P2 /\n '*A' DEL I1 /\n/\n"
    shut = "WELOPEN\n '*A' SHUT /\n '*B' STOP /\n 'I?' SHUT 0 0 1 /\n/\n"
    [(_, wells)] = meaning(write_deck(tmp_path, WELLS + CONTROLS + lists + shut))
    assert [well.status for well in wells.values()] == ["SHUT", "STOP", "OPEN"]


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"runspec": "LAB\n"}, r"MODEL.DATA:17: LAB: these units are not supported"),
        ({"perm": "INCLUDE\n 'MODEL.DATA' /\n"}, "MODEL.DATA includes itself"),
        ({"perm": "INCLUDE\n 'MODEL.DAT' /\n"}, 'no file .* Did you mean "MODEL.DATA"'),
        ({"perm": "INCLUDE\n '$NO/x' /\n"}, 'no alias "NO"'),
        ({"perm": "INCLUDE\n '.' /\n"}, "not a regular file"),
        ({"perm": f"INCLUDE\n '{'x' * 5000}' /\n"}, "no file"),
        ({"schedule": "TSTEP 30 /\n"}, "Put its data below it"),
        ({"schedule": "TSTEP\n 99999999999999999999*1 /\n"}, "100,000 items, the limit"),
        ({"schedule": "TSTEP\n 60000*1 /\n" * 2}, "100,000 report steps, the limit"),
        ({"schedule": "TSTEP\n -3 /\n"}, "-3 is not a number of days"),
        ({"schedule": "DATES\n 30 FEB 2031 /\n/\n"}, "30 'FEB' 2031 is not a date"),
        ({"schedule": "DATES\n 1 FEB 2029 /\n/\n"}, "earlier than"),
        ({"schedule": "WCONPROD\n 'P1' 'OPEN'\n"}, 'WCONPROD: the file ends before the "/"'),
        ({"schedule": "ACTIONX\n A /\n FOPR > 1 /\n/\n"}, "has no ENDACTIO"),
        ({"schedule": "PYACTION\n A SINGLE /\n 'a.py' /\n"}, "PYACTION: .* not supported"),
        ({"summary": "RESTART\n BASE 3 /\n"}, "no restart file of .*BASE"),
        ({"summary": "END\n"}, "no SCHEDULE"),
    ],
)
def test_a_faulty_deck_is_refused_with_the_place_and_cause(tmp_path, changes, words):
    with pytest.raises(InputError, match=words):
        open_deck(write_deck(tmp_path, **changes))


@pytest.mark.parametrize(
    ("copies", "depth", "words"), [(1, MAX_INCLUDE_DEPTH + 1, "nested"), (2, 30, "20,000 includes")]
)
def test_includes_past_the_limits_are_refused(tmp_path, copies, depth, words):
    for level in range(depth):
        (tmp_path / f"{level}.inc").write_text(f"INCLUDE\n {level + 1}.inc /\n" * copies)
    (tmp_path / f"{depth}.inc").write_text(PERM)
    with pytest.raises(InputError, match=words):
        open_deck(write_deck(tmp_path, perm="INCLUDE\n 0.inc /\n"))


def test_what_is_no_deck_is_refused(tmp_path):
    path = tmp_path / "MODEL.DATA"
    for data, words in [
        (b"\0\0\0\x10INTEHEAD\0\0\0\0" * 9, "not a text"),
        (codecs.BOM_UTF8, "no RUNSPEC"),
    ]:
        path.write_bytes(data)
        with pytest.raises(InputError, match=words):
            open_deck(path)
    os.truncate(path, MAX_FILE_BYTES + 1)
    with pytest.raises(InputError, match="limit for one file of a deck is 4 GiB"):
        open_deck(path)
    path.unlink()
