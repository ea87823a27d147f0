import math
from dataclasses import dataclass, replace
from types import SimpleNamespace

import numpy as np
import pytest
from matplotlib.figure import Figure

import jumpkit as jk
from jumpkit_ssa import NRM, Direct


def decay(rate=1.0, start=50):
    return jk.JumpProblem([jk.MassActionJump("X -> 0", "k")], {"X": start}, (0, 1), {"k": rate})


@dataclass(frozen=True)
class Hasty(NRM):
    """An aggregator with the wrong law."""

    factor: float = 2.0
    name = "hasty"
    exact = False

    def recast(self, problem):
        return problem.replace(params={"k": self.factor * problem.params["k"]})


@pytest.fixture
def counted(monkeypatch):
    """End each turn by a count of paths, so that nothing hangs on the machine's speed."""
    monkeypatch.setattr("jumpkit._driver.comparing.compare._MOST_PATHS", 200)
    return {"seed": 1, "budget": 600}


def test_a_wrong_law_is_caught_and_a_right_one_is_not(counted):
    found = jk.compare(decay(), [Hasty(1.3), "direct", "rssa", "nrm"], **counted)
    verdicts = {row.aggregator: row.verdict for row in found}
    assert verdicts == {
        "hasty(factor=1.3)": "differs",
        "direct": "reference",
        "rssa": "agrees",
        "nrm": "agrees",
    }
    assert [row.seconds for row in found] == sorted(row.seconds for row in found)
    assert found["nrm"].rejected == 0 < found["rssa"].rejected < 1
    assert found["nrm"].paths == 200 and found["rssa"].memory > found["nrm"].memory > 0
    assert "direct (auto)" in str(found) and "(approximate)" in str(found)
    assert found.to_pandas().loc["rssa", "verdict"] == "agrees"
    axes = found.plot(ax=Figure().subplots())
    assert [line.get_xdata()[0] for line in axes.lines] == [row.seconds for row in found]
    with pytest.raises(KeyError, match="rssa"):
        found["rsa"]


def test_by_default_every_aggregator_that_accepts_takes_part(counted, monkeypatch):
    offered = {name: jk.aggregators()[name] for name in ("direct", "thinning", "coevolve")}
    monkeypatch.setattr("jumpkit._driver.choice.aggregators", lambda: offered)
    problem = jk.JumpProblem([jk.Jump(lambda u, p, t: 2 * t, {"X": 1})], {"X": 0}, (0, 3))
    assert {row.aggregator for row in jk.compare(problem, **counted)} == {"thinning", "coevolve"}


def test_the_error_of_an_ode_is_no_difference_in_law(counted):
    def reset(u, p, t):
        u.x = 0.0

    jumps = [jk.Jump(0.5, reset)]
    problem = jk.JumpProblem(
        jumps, {"x": 0.5, "y": 1.0}, (0, 1), flow=lambda u, p, t: {"x": 1 - u.x, "y": np.cos(u.y)}
    )
    assert jk.compare(problem, ["direct", "nrm"], **counted)["nrm"].verdict == "agrees"


def test_a_path_that_would_never_end_is_cut_off_but_has_a_speed():
    endless = jk.JumpProblem([jk.Jump(1e6, {"N": 1})], {"N": 0}, (0, 1e9))
    found = jk.compare(endless, "direct", budget=0.05)
    (row,) = found
    assert (row.paths, row.verdict) == (0, "untested")
    assert row.events_per_second > 0 and math.isnan(row.seconds)
    assert "none ended" in str(found)


def test_compiling_for_whole_paths_is_reported_and_not_taken_from_the_budget(counted, monkeypatch):
    now, pending = [0.0], [1000.0]

    def slow_to_compile(*arguments, max_events, **options):
        path = jk.solve(*arguments, max_events=max_events, **options)
        spent = pending.pop() if max_events is None and pending else 0.0
        now[0] += spent
        path.stats = replace(path.stats, compile_seconds=spent)
        return path

    monkeypatch.setattr("jumpkit._driver.comparing.compare.solve", slow_to_compile)
    monkeypatch.setattr(
        "jumpkit._driver.comparing.compare.time", SimpleNamespace(perf_counter=lambda: now[0])
    )
    (row,) = jk.compare(decay(), "direct", **counted)
    assert (row.paths, row.compile_seconds) == (200, 1000.0)


def test_one_failure_does_not_end_the_comparison(counted):
    found = jk.compare(decay(), [Hasty(-1.0), Direct()], **counted)
    assert [row.verdict for row in found] == ["reference", "failed"]
    assert "RateError" in str(found)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"budget": 0}, "budget"),
        ({"budget": "1"}, "budget"),
        ({"budget": math.nan}, "budget"),
        ({"aggregators": []}, "empty"),
        ({"aggregators": ["drect"]}, "direct"),
        ({"aggregators": 3}, "name"),
        ({"aggregators": "direct", "save": "Y"}, "'Y'"),
        ({"saveat": 0.1}, "saveat"),
        ({"seed": -1}, "seed"),
    ],
)
def test_bad_options(options, words):
    with pytest.raises(jk.ModelError, match=words):
        jk.compare(decay(), **options)
