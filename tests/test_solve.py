"""Options, bad input, callbacks, limits and interrupts."""

import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest

import jumpkit as jk
from jumpkit._driver import choice
from jumpkit_ssa import Direct

BIRTH = jk.MassActionJump("0 -> X", "k")


def problem(*jumps, u0=None, tspan=(0, 10), **more):
    return jk.JumpProblem(jumps or [BIRTH], u0 or {"X": 0}, tspan, {"k": 2.0, "gamma": 1}, **more)


def writes_p(u, p, t):
    p.k = 1


def writes_u(u, p, t):
    u.X = 1
    return 1


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: problem(jk.Jump(lambda u, p, t: p.gama, {"X": 1})), "Did you mean 'gamma'"),
        (lambda: problem(jk.Jump(1, {"x": 1})), "Did you mean 'X'"),
        (lambda: problem(jk.MassActionJump("Y -> X", 1)), "no variable 'Y'"),
        (lambda: problem(jk.MassActionJump("X <-> 0", 1)), "reversible"),
        (lambda: problem(jk.MassActionJump("0.5 X -> 0", 1)), "cannot read"),
        (lambda: problem(jk.Jump(-1, {"X": 1})), "not negative"),
        (lambda: problem(jk.Jump(lambda u: 1, {"X": 1})), r"must take \(u, p, t\)"),
        (lambda: problem(jk.Jump(lambda u, p, t: [1, 2], {"X": 1})), "one number"),
        (lambda: problem(jk.Jump(lambda u, p, t: None, {"X": 1})), "one number"),
        (lambda: problem(jk.Jump(1, lambda u, p, t: {"X": 1})), "in place"),
        (lambda: problem(jk.Jump(1, writes_p)), "only a callback"),
        (lambda: problem(jk.Jump(writes_u, {"X": 1})), "only an affect"),
        (lambda: problem(BIRTH, jk.Jump(1, {"X": 0.5})), "whole"),
        (lambda: problem(jk.Jump(1, {"X": [1, 2]}), u0={"X": [0, 0, 0]}), "shape"),
        (lambda: problem(jk.Jump(lambda u, p, t: u.X[3], {}), u0={"X": [0, 0]}), "IndexError"),
        (lambda: problem(tspan=(1, 0)), "reversed"),
        (lambda: problem(u0={"X": np.nan}), "NaN"),
        (lambda: problem(flow=lambda u, p, t: {"X": 1}, counts="X"), "which is a count"),
        (lambda: problem(flow=lambda u, p, t: {"v": 1}), "no variable 'v'"),
        (lambda: problem(callbacks=[jk.StopWhen(lambda u, p, t: u.X - 1)]), "True or False"),
        (lambda: problem().replace(params={"kk": 1}), "Did you mean 'k'"),
        (lambda: problem().replace(u0={"X": [1, 2]}), "shape"),
        (lambda: jk.solve(problem(), saveat=[0, 11]), "outside the span"),
        (lambda: jk.solve(problem(), saveat=0), "positive"),
        (lambda: jk.solve(problem(), save=["Y"]), "no variable or observable"),
        (lambda: jk.solve(problem(), "drect"), "Did you mean 'direct'"),
        (lambda: jk.solve(problem(), seed=-1), "whole number"),
        (lambda: jk.solve(problem(jk.Jump(lambda u, p, t: t, {})), "nrm"), "These can:.*coevolve"),
        (lambda: jk.solve(problem(), saveat=1)(0.5), "not saved"),
        (lambda: jk.solve(problem(), saveat=1).events, "events=True"),
    ],
)
def test_bad_input_is_named(attempt, message):
    with pytest.raises(jk.ModelError, match=message):
        jk.solve(attempt())


def test_a_step_includes_both_ends():
    assert jk.solve(problem(tspan=(0, 0.3)), saveat=0.1).t.tolist() == [0, 0.1, 0.2, 0.3]
    assert jk.solve(problem(), saveat=4).t.tolist() == [0, 4, 8, 10]


def test_an_unseeded_run_can_be_repeated_from_its_seed():
    sol = jk.solve(problem())
    assert np.array_equal(jk.solve(problem(), seed=sol.seed).events.time, sol.events.time)
    assert sol.seed != jk.solve(problem()).seed


def test_max_events_ends_a_path_and_masks_an_ensemble():
    sol = jk.solve(problem(), seed=1, max_events=3)
    assert (sol.status, sol["X"].tolist()) == ("max_events", [0, 1, 2, 3])
    with pytest.warns(jk.JumpkitWarning, match="masked"):
        runs = jk.ensemble(problem(), 100, seed=1, max_events=20)
    assert np.array_equal(runs["X"].mask[:, -1], runs.status == "max_events")
    assert 20 < runs["X"].mask[:, -1].sum() < 80


def test_a_failed_path_is_reported_and_spares_the_others():
    risky = problem(jk.Jump(lambda u, p, t: 2 if u.X < 22 else -1, {"X": 1}))
    with pytest.warns(jk.JumpkitWarning, match=r"failed \(path \d+"):
        runs = jk.ensemble(risky, 100, seed=1)
    assert list(runs.failures) == np.flatnonzero(runs["X"].mask[:, -1]).tolist()
    assert all(isinstance(error, jk.RateError) for error in runs.failures.values())
    assert runs["X"][:, -1].max() == 21


def test_a_stopped_path_holds_its_last_state():
    runs = jk.ensemble(problem(callbacks=[jk.StopWhen(lambda u, p, t: u.X == 3)]), 50, seed=1)
    assert (runs["X"][:, -1] == 3).all()


@pytest.mark.parametrize(
    ("condition", "times"),
    [
        (lambda u, p, t: t >= 5, [5]),
        (lambda u, p, t: 7 < t < 7 + 1e-6, [7]),
        (lambda u, p, t: np.sin(t) > 0.5, [np.pi / 6, 13 * np.pi / 6]),
        (lambda u, p, t: u.v > 0.9999, np.arcsin(0.9999) + np.array([0, 2 * np.pi])),
        (lambda u, p, t: t >= 0, []),
    ],
)
def test_when_fires_as_its_condition_turns_true(condition, times):
    watched = jk.JumpProblem(
        [],
        {"v": 0, "n": 0},
        (0, 10),
        flow=lambda u, p, t: {"v": np.cos(t)},
        callbacks=[jk.When(condition, {"n": 1})],
    )
    sol = jk.solve(watched, rtol=1e-10, atol=1e-12)
    np.testing.assert_allclose(sol.t[1:][np.diff(sol["n"]) > 0], times, atol=1e-6)


@pytest.mark.parametrize(
    ("pulse", "area"),
    [
        (lambda t, p: 5 <= t <= 5.01, 0.01),
        (lambda t, p: abs(t - p.onset) < 1e-4, 2e-4),
        (lambda t, p: t % 2 < 0.001 and t > 0, 0.005),
    ],
)
def test_a_traced_flow_misses_no_pulse_in_time(pulse, area):
    driven = jk.JumpProblem(
        [], {"v": 0}, (0, 10), {"onset": 3}, flow=lambda u, p, t: {"v": pulse(t, p)}
    )
    assert jk.solve(driven)["v"][-1] == pytest.approx(area, abs=1e-7)


def test_callbacks_that_never_settle_are_an_error():
    seesaw = [
        jk.When(lambda u, p, t: u.X > 0, {"X": -1}),
        jk.When(lambda u, p, t: u.X < 1, {"X": 1}),
    ]
    with pytest.raises(jk.ExplosionError, match="stood still"):
        jk.solve(problem(callbacks=seesaw), seed=1)


def test_a_rate_may_have_no_finite_bound():
    with pytest.raises(jk.BoundError, match="no finite bound"):
        jk.solve(
            problem(
                jk.Jump(
                    lambda u, p, t: 1 / (np.exp(t) - np.exp(t * 1.0 + 1e-300) + 1e-20), {"X": 1}
                )
            ),
            "coevolve",
        )


def test_output_past_the_memory_limit_suggests_saveat(monkeypatch):
    monkeypatch.setattr(jk.settings, "memory_limit", 100_000)
    busy = problem().replace(params={"k": 1e5})
    with pytest.raises(jk.MemoryLimitError, match="saveat") as caught:
        jk.solve(busy)
    assert len(caught.value.solution.events) > 1000
    assert jk.solve(busy, saveat=1).status == "finished"
    with pytest.raises(jk.MemoryLimitError, match="saveat"):
        jk.solve(busy, saveat=1e-12)


SCRIPT = """
import resource, warnings, scipy.special, jumpkit as jk
warnings.simplefilter("ignore")
def run(rate, end, solve=jk.solve, **options):
    problem = jk.JumpProblem([jk.Jump(rate, {"X": 1}, upper=2)], {"X": 0}, (0, end))
    solve(problem, aggregator="coevolve", saveat=[end], **options)
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
"""


def test_memory_does_not_grow_with_the_events():
    code = SCRIPT + "small = run(1, 1e3); print(run(1, 1e7) - small)"
    assert int(subprocess.check_output([sys.executable, "-c", code])) < 5000  # Kilobytes.


@pytest.mark.parametrize(
    "call", ["1", "lambda u, p, t: scipy.special.j0(t)**2", "1, solve=jk.ensemble, n=4"]
)
def test_ctrl_c_ends_a_run(call):
    code = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)"  # If ignored.
    code += SCRIPT + f"run(end=1e15, progress=lambda done: print(flush=True), rate={call})"
    with subprocess.Popen([sys.executable, "-c", code], stdout=-1, stderr=-1) as process:
        process.stdout.readline()
        time.sleep(0.05)
        process.send_signal(signal.SIGINT)
        assert b"KeyboardInterrupt" in process.communicate(timeout=60)[1]


def test_a_cold_corrupt_or_unwritable_cache_does_no_harm(tmp_path):
    code = (
        "from jumpkit._native.frame import *; from jumpkit.plugin import compiled; import sys\n"
        "count = compiled(draw, Frame, int, float, float)(Frame.new(), 6, 9, 1)\n"
        "print(count, 'numba' in sys.modules)"
    )

    def outputs(folder, count=1):
        settings = {
            "env": os.environ | {"JUMPKIT_CACHE_DIR": str(folder)},
            "stdout": -1,
            "text": True,
        }
        started = [subprocess.Popen([sys.executable, "-c", code], **settings) for _ in range(count)]
        return [each.communicate()[0].split() for each in started]

    assert [value for value, _ in outputs(tmp_path, 2)] == ["9.0", "9.0"]
    assert outputs(tmp_path) == [["9.0", "False"]]
    (entry,) = tmp_path.iterdir()
    size = len(entry.read_bytes())
    entry.write_bytes(entry.read_bytes()[:-100])
    assert outputs(tmp_path) == outputs(entry / "below a file") == [["9.0", "False"]]
    assert len(entry.read_bytes()) == size


def test_auto_does_not_depend_on_what_was_solved_before(monkeypatch):
    class Choosy(Direct):
        name = "choosy"

        def cost(self, problem):
            return 0.0

        def objection(self, problem):
            return "it needs a small `k`" if problem.params["k"] > 1 else None

    installed = jk.aggregators() | {"choosy": Choosy}
    monkeypatch.setattr(choice, "aggregators", lambda: installed)
    births = problem()
    chosen = [jk.solve(births.replace(params={"k": k})).aggregator for k in (2.0, 0.5, 2.0, 0.5)]
    assert chosen == ["direct", "choosy"] * 2


def test_extend_takes_one_jump_or_callback_as_the_constructor_does():
    empty = jk.JumpProblem([], {"X": 0}, (0, 2))
    more = empty.extend(jumps=jk.Jump(0.0, {"X": 1}), callbacks=jk.At(1, {"X": 5}))
    assert more.n_jumps == 1 and jk.solve(more)["X"][-1] == 5
