import json
import threading
from types import SimpleNamespace

import pytest

import mace
from experiments import folder, measurements
from experiments.__main__ import experiments
from experiments.measurements import Measurements, processor
from experiments.report import Report

KEYS = ["run | a", "run | b | 1", "run | b | 2", "runner"]


@pytest.fixture
def study(monkeypatch):
    """In Fikse's place. Each row holds the number of rows measured before it."""
    calls = []

    def measure(measurements, pedigrees):
        for key in KEYS + [path.name for path in pedigrees]:
            measurements.row(key, lambda key=key: calls.append(key) or len(calls))

    study = SimpleNamespace(
        POPULATION=1, measure=measure, render=lambda r: Report("Study", r), calls=calls
    )
    monkeypatch.setattr(folder, "_experiment", lambda name: study)
    monkeypatch.setattr(folder, "write_index", lambda *arguments: None)
    return study


def refusal(capsys, *arguments, **options):
    with pytest.raises(SystemExit) as stopped:
        experiments(*arguments, **options)
    assert stopped.value.code == 2
    return capsys.readouterr().err


@pytest.mark.parametrize(
    ("patterns", "expected"),
    [
        (["run | a"], KEYS[:1]),
        (["run | b"], KEYS[1:3]),
        (["run"], KEYS[:3]),
        (["*| 2", "runner"], KEYS[2:]),
    ],
)
def test_chosen_rows_are_measured_again(study, tmp_path, patterns, expected):
    experiments("fikse", tmp_path)
    experiments("fikse", tmp_path, again=patterns)
    assert study.calls == KEYS + expected
    rows = json.loads((tmp_path / "fikse.json").read_text())["rows"]
    assert [key for key in rows if rows[key] > len(KEYS)] == expected


def test_a_row_stays_until_its_new_measurement_is_whole(tmp_path):
    path = tmp_path / "x.json"
    Measurements(path, "quick", 1, print).row("a", lambda: 1)
    with pytest.raises(ZeroDivisionError):
        Measurements(path, "quick", 1, print, again=["a"]).row("a", lambda: 1 / 0)
    assert json.loads(path.read_text())["rows"] == {"a": 1}


def test_a_row_that_could_not_be_measured_again_is_named(study, tmp_path, capsys):
    experiments("fikse", tmp_path, pedigree=[tmp_path / "herd.csv"])
    experiments("fikse", tmp_path, again=["herd.csv"])
    assert "not measured again: herd.csv" in capsys.readouterr().err


def test_misuse_is_explained_and_measures_nothing(study, tmp_path, capsys):
    assert "holds no fikse.json" in refusal(capsys, "fikse", tmp_path, render_only=True)
    experiments("fikse", tmp_path)
    assert "did you mean 'run | a'" in refusal(capsys, "fikse", tmp_path, again=["run | A"])
    assert "only one of" in refusal(capsys, "fikse", tmp_path, again=["run"], render_only=True)
    assert "has the scale quick, not paper" in refusal(capsys, "fikse", tmp_path, "paper")
    assert "has the seed 1, not 2" in refusal(capsys, "fikse", tmp_path, seed=2)
    assert study.calls == KEYS


def test_rendering_and_listing_take_the_file_as_it_is(study, tmp_path, capsys):
    Measurements(tmp_path / "fikse.json", "paper", 7, print).row("run | a", int)
    stored = (tmp_path / "fikse.json").read_bytes()
    experiments("all", tmp_path, render_only=True)
    assert "no measurements of faux, ducrocq" in capsys.readouterr().err
    assert "--scale paper --seed 7" in " ".join((tmp_path / "fikse.md").read_text().split())
    experiments("all", tmp_path, list_rows=True)
    assert f"run | a   {measurements.hardware()['processor']}" in capsys.readouterr().out
    assert (tmp_path / "fikse.json").read_bytes() == stored and not study.calls


def test_a_new_population_gets_a_file_of_its_own(study, tmp_path):
    for population in range(1, 12):
        study.POPULATION = population
        experiments("fikse", tmp_path)
    assert json.loads((tmp_path / "fikse.json").read_text())["rows"]["runner"] == 4
    assert json.loads((tmp_path / "fikse-11.json").read_text())["rows"]["runner"] == 44
    assert "(fikse-11.json)" in (tmp_path / "fikse.md").read_text()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        *((text, "holds no measurements") for text in ("", "[]", "{}", '{"format_version": 1}')),
        ('{"format_version": 2, "rows": {"a": 1}, "setups": [], "setup_of": {}}', "holds no"),
        ('{"format_version": 3}', "a later version's"),
    ],
)
def test_a_file_that_is_not_ours_is_left_alone(tmp_path, text, message):
    (tmp_path / "x.json").write_text(text)
    with pytest.raises(mace.InputError, match=message):
        Measurements(tmp_path / "x.json", "quick", 1, print)
    assert [path.read_text() for path in tmp_path.iterdir()] == [text]


def test_rows_side_by_side_are_all_saved_and_share_one_argument(tmp_path):
    path, made = tmp_path / "x.json", []
    text = "1,\n 2"  # the file's curves are put on one line, and its texts must stay
    measures = {str(n): lambda shared, n=n: [shared, [n, -n], text] for n in range(20)}
    for _ in range(2):
        Measurements(path, "quick", 1, print).side_by_side(
            measures, lambda: made.append(threading.get_ident()) or 5
        )
    assert made == [threading.get_ident()]
    assert json.loads(path.read_text())["rows"] == {str(n): [5, [n, -n], text] for n in range(20)}


def test_processors_of_one_name_are_told_apart():
    cpuinfo = "cpu family\t: 25\nmodel\t\t: {}\nmodel name\t: AMD EPYC\n"
    assert processor(cpuinfo.format(1)) == "AMD EPYC (family 25, model 1)"
    assert processor(cpuinfo.format(17)) == "AMD EPYC (family 25, model 17)"
    assert processor("model name\t: ARMv8\n") == "ARMv8"
