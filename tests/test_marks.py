import dataclasses
import pickle

import numpy as np
import pytest
from scipy import stats

import jumpkit as jk
from jumpkit import diagnostics
from jumpkit.testing import assert_law

TIMES, MARKS = np.array([0.7, 1.9, 3.1]), np.array([1.2, 0.4, 2.0])
CATALOGUE = jk.Events(TIMES, np.zeros(3, int), MARKS, 1)


def size(u, p, t, rng):
    return rng.exponential(p.size)


def release(u, p, t, mark):
    u.released += p.share * mark


def fault(affect=release, end=4):
    jump = jk.Jump(lambda u, p, t: np.exp(t - u.released), affect, mark=size)
    return jk.JumpProblem([jump], {"released": 0.0}, (0, end), {"size": 1.0, "share": 1.0})


def exact(share, marks=MARKS):
    released, edges = share * np.append(0, np.cumsum(marks)), np.array([0, *TIMES, 4])
    return (TIMES - released[:-1]).sum() - np.exp(-released) @ np.diff(np.exp(edges))


def test_the_drawn_mark_acts_and_is_logged():
    problem = pickle.loads(pickle.dumps(fault(end=600).replace(params={"size": 0.5})))
    sol = jk.solve(problem, seed=1)
    assert_law(sol.events.mark, stats.expon(scale=0.5))
    assert sol["released"][-1] == pytest.approx(sol.events.mark.sum())
    renamed = problem.extend(jumps=[]).jumps[0]
    again = jk.JumpProblem(
        dataclasses.replace(renamed, name="x"), problem.u0, (0, 9), problem.params
    )
    sol = jk.solve(again, seed=1)
    assert sol["released"][-1] == pytest.approx(sol.events.mark.sum())


def test_observed_marks_drive_the_state():
    problem = fault()
    for share, marks in [(1.0, MARKS), (0.5, MARKS), (0.5, MARKS[::-1])]:
        events = dataclasses.replace(CATALOGUE, mark=marks)
        found = diagnostics.log_likelihood(events, problem.replace(params={"share": share}))
        assert found == pytest.approx(exact(share, marks), abs=1e-7)


def test_a_solution_is_driven_again_under_other_parameters():
    sol, other = jk.solve(fault(), seed=3), fault().replace(params={"share": 0.7})
    assert diagnostics.log_likelihood(sol, other) == diagnostics.log_likelihood(sol.events, other)


def test_trials_each_read_their_own_marks():
    from scipy.optimize import minimize_scalar

    trials = [CATALOGUE, dataclasses.replace(CATALOGUE, mark=MARKS[::-1])]
    best = minimize_scalar(lambda x: -exact(x) - exact(x, MARKS[::-1]), (0.5, 1.5))
    fit = jk.fit(fault(), trials, "share")
    assert fit.params["share"] == pytest.approx(best.x, abs=1e-4)
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=1e-6)


def test_a_family_and_increments_may_have_marks():
    def add(i, u, p, t, mark):
        u.total[i] += mark

    jumps = [
        jk.JumpFamily(2, 1.0, add, mark=lambda i, u, p, t, rng: 10 * i + rng.random()),
        jk.Jump(lambda u, p, t: 1 + u.total[1], {"n": 1}, mark=lambda u, p, t, rng: -rng.random()),
    ]
    problem = jk.JumpProblem(jumps, {"total": np.zeros(2), "n": 0}, (0, 3))
    sol = jk.solve(problem, seed=1)
    events = sol.events
    assert sol["total"][-1] == pytest.approx(np.bincount(events.jump, events.mark)[:2])
    assert sol["n"][-1] == (events.mark < 0).sum() > 0
    assert diagnostics.log_likelihood(events, problem) == pytest.approx(
        diagnostics.log_likelihood(sol)
    )


def test_a_further_draw_leaves_the_state_unsettled():
    def noisy(u, p, t, rng, mark):
        u.released += mark * rng.random()

    sol = jk.solve(fault(noisy), seed=1)
    assert 0 < sol["released"][-1] < sol.events.mark.sum()
    with pytest.raises(jk.ModelError, match="is random"):
        diagnostics.log_likelihood(CATALOGUE, fault(noisy))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: jk.Jump(1.0, release, mark=lambda rng: 1.0), r"f\(u, p, t, rng\)"),
        (lambda: jk.Jump(1.0, release, mark=size, delay=1.0), "delay"),
        (lambda: jk.Jump(1.0, lambda u, p, t, m: None, mark=size), r"\(u, p, t, mark\)"),
        (lambda: jk.JumpFamily(2, 1.0, {"x": 1}, mark=lambda i, u, p, t, rng: 1), "a function"),
        (lambda: diagnostics.log_likelihood([TIMES], fault()), "t=0.7 has none"),
        (lambda: fault().as_flow(), "random"),
    ],
)
def test_refusals(build, message):
    with pytest.raises(jk.ModelError, match=message):
        build()
