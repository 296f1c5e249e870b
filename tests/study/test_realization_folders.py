"""Realizations as people keep them: linked, uneven, and numbered in their own way."""

import pytest
from support.decks import PERM, write_deck
from support.studies import hpcopt, write_study

from hpcopt import InputError
from hpcopt.study.load import load_study
from hpcopt.templates import write_study as init

INCLUDES = "INCLUDE\n 'rock/PERM.INC' /\nINCLUDE\n 'rock/NTG.INC' /\n"


def put(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)


@pytest.fixture
def study(tmp_path):
    """Of a deck whose two realizations are yet to get their files."""
    for name, text in {"PERM": PERM, "NTG": "NTG\n 40*1 /\n"}.items():
        for folder in ("rock", "geo/1", "geo/2"):
            put(tmp_path / folder / f"{name}.INC", text)
    for number in (1, 2):
        (tmp_path / f"ens/real-{number}").mkdir(parents=True)
    path = init(tmp_path, None, write_deck(tmp_path, perm=INCLUDES), simulate=False)
    path.write_text(f'{path.read_text()}[realizations]\nfolders = "ens/real-*"\n')
    return path


def test_linked_folders_and_files_stand_in_for_the_decks(study, tmp_path):
    (tmp_path / "ens/real-1/rock").symlink_to("../../geo/1")
    (tmp_path / "ens/real-2/PERM.INC").symlink_to("../../geo/2/PERM.INC")
    (tmp_path / "ens/real-3").symlink_to("../geo/2")
    read = [
        [str(file.relative_to(tmp_path).parent) for file in deck.files][1:]
        for deck in load_study(study).model.decks
    ]
    assert read == [["geo/1", "geo/1"], ["geo/2", "rock"], ["geo/2", "geo/2"]]
    assert "NTG.INC is missing from real-2, where" in hpcopt("check", study).stdout


@pytest.mark.parametrize(
    ("target", "words"),
    [
        (".", "real-1/rock is a link that makes a loop"),
        ("..", "real-1/rock is a link that makes a loop"),
        ("rock", "real-1/rock is a link to rock, which is missing or makes a loop"),
        ("../../gone", "real-1/rock is a link to ../../gone, which is missing"),
        ("../../geo/1", "the folder of realization 1 has no files"),
    ],
)
def test_a_loop_a_broken_link_and_an_empty_folder_are_refused(study, tmp_path, target, words):
    (tmp_path / "ens/real-1/rock").symlink_to(target)
    with pytest.raises(InputError, match=words):
        load_study(study)


def test_a_failure_names_its_folder_and_the_mean_says_who_is_in_it(tmp_path):
    for number, text in {1: "1", 2: "broken", 5: "1"}.items():
        put(tmp_path / f"ens/real-{number}/k.txt", text)
    more = '[realizations]\nfolders = "ens/*"\nmin_success = 2\n'
    study = write_study(tmp_path, more=more, extra_code='float(case.files["k.txt"].read_text())')
    done = hpcopt("evaluate", study)
    assert "Realization 1 (real-2) failed" in done.stderr
    assert "mean of the 2 realizations that ran, out of 3" in done.stdout
