import csv
import math
import sys

import pytest

import jumpkit as jk
from jumpkit.cli import main

DECAY = """
import jumpkit as jk
problem = jk.JumpProblem([jk.MassActionJump("X -> 0", "k")], {"X": 50}, (0, 1), {"k": 1})
"""


@pytest.fixture(autouse=True)
def _with_a_script(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "decay.py").write_text(DECAY)
    (tmp_path / "bad.py").write_text("1 / 0")


def table(capsys, command):
    assert main(command.split()) == 0
    return list(csv.reader(capsys.readouterr().out.splitlines()))


def test_run_writes_101_rows_with_the_given_values(capsys):
    rows = table(capsys, "run decay.py --set k=0 --set X=7 --t-end 2")
    assert (len(rows), rows[0], [float(x) for x in rows[-1]]) == (102, ["time", "X"], [2, 7])


def test_run_repeats_from_a_seed_and_writes_files(capsys, tmp_path):
    assert table(capsys, "run gene1 --seed 1") == table(capsys, "run gene1 --seed 1")
    table(capsys, "run decay.py --paths 5 --aggregator nrm --out runs.nc --plot runs.png")
    runs = jk.load_result("runs.nc")
    assert (runs["X"].shape, runs.aggregator) == ((5, 101), "nrm")
    assert (tmp_path / "runs.png").read_bytes().startswith(b"\x89PNG")


def test_a_model_imports_what_lies_beside_it(capsys, tmp_path, monkeypatch):
    monkeypatch.setattr("sys.path", sys.path[:])
    (folder := tmp_path / "study").mkdir()
    (folder / "study_constants.py").write_text("START = 12")
    (folder / "model.py").write_text("from study_constants import *" + DECAY.replace("50", "START"))
    assert table(capsys, "run study/model.py")[1] == ["0.0", "12"]


@pytest.mark.parametrize("paths", [1, 3])
def test_run_writes_the_event_log(paths, capsys, tmp_path):
    more = "--paths 3" if paths > 1 else ""
    table(capsys, f"run decay.py --t-end 99 --events log.csv --out all.nc {more}")
    rows = list(csv.DictReader((tmp_path / "log.csv").read_text().splitlines()))
    saved = jk.load_result("all.nc").to_pandas("events")
    assert len(rows) == 50 * paths
    assert [float(row["time"]) for row in rows] == saved["time"].tolist()


def test_run_sets_the_parameters_of_a_hawkes_process(capsys, tmp_path):
    def written(baseline, weights, decay, more=""):
        model = f"jk.Hawkes({baseline}, {weights}, jk.kernels.Exponential({decay}), (0, 50){more})"
        (tmp_path / "spikes.py").write_text(f"import jumpkit as jk\nproblem = {model}")
        return "run spikes.py --seed 1"

    expected = table(capsys, written([2, 3], [[0.1, 0.2], [0.3, 0.4]], 4, ", refractory=0.1"))
    changes = ["baseline=[2,3]", "weights=[[0.1,0.2],[0.3,0.4]]", "decay=4", "refractory=0.1"]
    command = written([1, 1], [[0.2, 0.2], [0.2, 0.2]], 1)
    assert table(capsys, " --set ".join([command, *changes])) == expected != table(capsys, command)


def test_run_takes_a_step(capsys):
    command = "run decay.py --set X=1e6 --aggregator tau_leaping --dt 0.5"
    assert float(table(capsys, command)[-1][1]) == pytest.approx(1e6 / 4, rel=0.01)
    assert main([*command.split(), "--events", "log.csv"]) == 1
    assert "no event log" in capsys.readouterr().err


def test_run_scales_a_file_and_makes_flows(capsys, tmp_path):
    blocks = "begin species\n1 X() 0.5\nend species\nbegin reactions\n1 1 0 1\nend reactions\n"
    (tmp_path / "decay.net").write_text(blocks)
    for model in ("decay.py --as-flow", "decay.net --t-end 1 --scale 100 --as-flow R1 --rtol 1e-9"):
        assert float(table(capsys, f"run {model}")[-1][1]) == pytest.approx(50 / math.e)


def test_run_reads_a_large_network(capsys, shared):
    rows = table(capsys, f"run {shared('networks/egfr_net.net')} --t-end 1")
    assert len(rows) == 102
    assert len(rows[0]) > 357
    assert rows[1][1:] != rows[-1][1:]


@pytest.mark.parametrize(
    ("command", "word"),
    [
        ("list", "coevolve"),
        ("explain decay.py", "mass action"),
        ("compare decay.py --aggregator direct --aggregator nrm --budget 0.1", "nrm"),
    ],
)
def test_the_other_commands(command, word, capsys):
    assert word in str(table(capsys, command))


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("run missing.xml", "no file"),
        ("run gene3", "Did you mean"),
        ("run bad.py", "ZeroDivisionError"),
        ("run decay.py --set kk=1", "Did you mean 'k'"),
        ("run decay.py --scale 10", "SBML and .net"),
        ("run decay.py --as-flow X", "there is no jump"),
        ("run decay.py --set k", "NAME=NUMBER"),
        ("run decay.py --set k=-1", "not negative"),
        ("run decay.py --t-end -1", "reversed"),
        ("run decay.py --events a.csv --out a.csv", "different files"),
        ("run decay.py --events a.nc", "must end in .csv"),
        ("run decay.py --out nowhere/x.csv", "cannot write"),
    ],
)
def test_an_error_is_one_message(command, words, capsys):
    assert main(command.split()) == 1
    (message,) = capsys.readouterr().err.splitlines()
    assert words in message
