"""The file that keeps the rounds of REML."""

import pytest

from mace import InputError, InputWarning
from mace.files.rounds import RoundsFile

ROUNDS = [{"round": 0, "log_likelihood": None, "matrices": [[[0.1 + 0.2]]]}]


def test_rounds_come_back_exactly_and_only_under_their_key(tmp_path):
    RoundsFile(out := tmp_path / "new").keep("a", ROUNDS)
    assert RoundsFile(out).earlier("a") == ROUNDS
    other = RoundsFile(out)
    with pytest.warns(InputWarning, match="starts afresh"):
        assert other.earlier("b") == []
    other.keep("b", ROUNDS * 2)
    assert RoundsFile(out).earlier("b") == ROUNDS * 2
    other.remove()
    assert not list(out.iterdir())


@pytest.mark.parametrize(
    "spoil",
    [
        lambda text: text[:40],
        lambda text: text.replace(b"0.3", b"0.4"),
        lambda text: text.replace(b'"format_version": 1', b'"format_version": 2'),
        lambda text: b"[1, 2]",
        lambda text: b"\xff\x00 notes",
    ],
)
def test_a_damaged_or_foreign_file_is_neither_used_nor_lost(tmp_path, spoil):
    RoundsFile(tmp_path).keep("a", ROUNDS)
    path = tmp_path / "reml-rounds.json"
    path.write_bytes(spoilt := spoil(path.read_bytes()))
    journal = RoundsFile(tmp_path)
    assert journal.earlier("a") == []
    journal.remove()
    with pytest.warns(InputWarning, match="kept as reml-rounds.kept-1.json"):
        journal.keep("a", ROUNDS)
    assert (tmp_path / "reml-rounds.kept-1.json").read_bytes() == spoilt
    assert journal.earlier("a") == ROUNDS


def test_an_input_of_that_name_is_refused(tmp_path):
    (path := tmp_path / "reml-rounds.json").write_text("animal,milk\n")
    with pytest.raises(InputError, match="is an input of this run"):
        RoundsFile(tmp_path, [path])
