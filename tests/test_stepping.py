"""`jk.init`: a run that is stepped, steered, copied and pickled."""

import math
import pickle

import numpy as np
import pytest
from scipy import stats

import jumpkit as jk
from jumpkit.kernels import Exponential
from jumpkit.testing import assert_law, assert_mean

Reaction = jk.MassActionJump


def queue(**more):
    jumps = [Reaction("0 -> X", "k"), Reaction("X -> 0", "g")]
    return jk.JumpProblem(jumps, {"X": 0}, (0, 5), {"k": 10.0, "g": 1.0}, **more)


def finals(problem, steer, n=600, aggregator="auto", name="X", **options):
    found = []
    for seed in range(n):
        steer(run := jk.init(problem, aggregator, seed=seed, **options))
        found.append(run.u[name])
    return np.array(found)


def test_steps_are_the_events_of_a_solve():
    run, times = jk.init(queue(), seed=1), []
    while run.step():
        times.append(run.t)
    sol = jk.solve(queue(), run.solution().aggregator, seed=1)
    assert times == sol.events.time.tolist() == run.solution().events.time.tolist()
    assert (run.t, run.u.X, run.status, run.step()) == (5, sol["X"][-1], "finished", False)


def test_a_dose_on_the_seam_comes_once():
    run = jk.init(jk.JumpProblem([], {"D": 0}, (0, 9), callbacks=jk.At([0, 3, 12], {"D": 10})))
    seen = [run.u.D]
    for t in (3, 3, 9, 12):
        run.advance(t)
        seen.append(run.u.D)
    assert seen == [10, 20, 20, 20, 30]
    assert run.solution()(12.0)["D"] == 30


GENERAL = [
    name for name, kind in jk.aggregators().items() if kind.exact and not kind().objection(queue())
]


@pytest.mark.parametrize("aggregator", GENERAL)
def test_the_rates_follow_an_assignment(aggregator):
    def steer(run):
        run.advance(1.0)
        run.u.X, run.p.k = 30, 0
        run.advance(2.0)

    assert_law(finals(queue(), steer, aggregator=aggregator), stats.binom(30, 1 / math.e))


def test_an_assignment_reaches_the_flow_the_conditions_and_derived_parameters():
    problem = jk.JumpProblem(
        [],
        {"v": np.ones(2), "n": 0},
        (0, 2),
        {"half": 1.0, "k": jk.Derived(lambda p: math.log(2) / p.half)},
        flow=lambda u, p, t: {"v": -p.k * u.v},
        callbacks=jk.When(lambda u, p, t: u.v[1] > 5, {"n": 1}),
    )
    run = jk.init(problem)
    run.advance(1.0)
    run.u.v[1] = 8
    run.p.half = 0.5
    run.advance(2.0)
    assert (run.u.v.tolist(), run.u.n) == (pytest.approx([0.125, 2], rel=1e-6), 1)
    assert run.solution()([0.999999, 1.5])["v"][:, 1] == pytest.approx([0.5, 4], rel=1e-5)


def test_a_parameter_that_was_compiled_in_can_be_assigned():
    def arrive(u, p, t):
        u.x[p.lane] += 1

    run = jk.init(jk.JumpProblem(jk.Jump(50, arrive), {"x": [0, 0]}, (0, 2), {"lane": 0}), seed=1)
    run.advance(1.0)
    before, run.p.lane = run.u.x[0], 1
    run.advance(2.0)
    sol = run.solution()
    assert sol["x"][-1].tolist() == run.u.x.tolist() == [before, len(sol.events) - before]


def test_a_mistake_leaves_the_run_as_it_was():
    run, twin = jk.init(queue(), seed=1), jk.init(queue(), seed=1)
    run.advance(2.0)
    for mistake, words in [
        (lambda: run.advance(1.0), "cannot go back"),
        (lambda: run.advance(math.nan), "finite"),
        (lambda: setattr(run.u, "X", -1), "whole number"),
        (lambda: setattr(run.u, "X", 0.5), "whole number"),
        (lambda: setattr(run.u, "X", [1, 2]), "shape"),
        (lambda: setattr(run.u, "Y", 1), "no variable 'Y'"),
        (lambda: setattr(run.p, "k", -1), "would be -1"),
        (lambda: setattr(run.p, "k", math.nan), "NaN"),
        (lambda: setattr(run, "p", {"g": 2, "k": "fast"}), "must be a number"),
    ]:
        with pytest.raises(jk.ModelError, match=words):
            mistake()
    run.advance(5.0), twin.advance(5.0)
    assert run.solution().events.time.tolist() == twin.solution().events.time.tolist()


def test_copies_share_the_past_and_the_pending_delays_but_not_the_future():
    jump = jk.Jump(20, {"done": 1}, delay=1.0, on_start={"begun": 1})
    run = jk.init(jk.JumpProblem(jump, {"begun": 0, "done": 0}, (0, 2)), seed=1)
    run.advance(1.0)
    copies = [run.copy(seed=seed) for seed in range(500)]
    for each in copies:
        each.advance(2.0)
    assert {each.u.done for each in copies} == {run.u.begun}
    assert_law(np.array([each.u.begun for each in copies]) - run.u.begun, stats.poisson(20))
    assert np.array_equal(copies[7].solution()(1.0)["begun"], run.u.begun) and run.t == 1


def test_a_pickled_run_has_the_future_of_the_original():
    run = jk.init(queue(), seed=1, saveat=1.0)
    run.advance(2.5)
    run.p.k = 50
    twin = pickle.loads(pickle.dumps(run))
    run.advance(8.0), twin.advance(8.0)
    assert run.solution().t.tolist() == list(range(9))
    assert np.array_equal(run.solution()["X"], twin.solution()["X"]) and twin.p.k == 50


def test_a_stop_or_a_failure_is_final():
    run = jk.init(queue(callbacks=jk.StopWhen(lambda u, p, t: u.X >= 3)), seed=1)
    assert not run.advance(5.0) and not run.step() and (run.status, run.u.X) == ("stopped", 3)
    bad = jk.init(jk.JumpProblem(jk.Jump(lambda u, p, t: 2.5 - u.X, {"X": 1}), {"X": 0}, (0, 99)))
    for _ in range(2):
        with pytest.raises(jk.RateError):
            bad.advance(99.0)


@pytest.mark.parametrize("kernel", [Exponential(2.0), lambda s: 2 * np.exp(-2 * s)])
def test_hawkes_keeps_its_memory_past_the_span(kernel):
    def steer(run):
        run.advance(3.0)
        run.p.baseline = 0
        run.advance(30.0)

    model = jk.Hawkes(1.0, 0.5, kernel, (0, 1))
    assert_mean(finals(model, steer, 300, name="N"), 6)


def test_hawkes_weights_can_be_assigned():
    def steer(run):
        run.advance(2.0)
        run.p.weights = 0
        before.append(run.u.N[0])
        run.advance(5.0)

    before, model = [], jk.Hawkes(1.0, 0.9, Exponential(0.5), (0, 5))
    assert_law(finals(model, steer, 300, name="N")[:, 0] - before, stats.poisson(3))
    with pytest.raises(jk.ModelError, match=r"cannot be stepped.*coevolve"):
        jk.init(model, "cluster")
