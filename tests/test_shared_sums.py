"""Rates that read a sum over the whole population."""

import numpy as np
import pytest

import jumpkit as jk
from jumpkit.testing import assert_same_law

SIZE = 40
WEIGHTS = np.linspace(0.1, 0.7, SIZE)


def clones(death, start=3, **more):
    jumps = [
        jk.JumpFamily(SIZE, lambda i, u, p, t: u.x[i], {"x": 1, "n": 1}),
        jk.JumpFamily(SIZE, death, {"x": -1}),
    ]
    state = {"x": np.full(SIZE, start), "n": 0}
    return jk.JumpProblem(jumps, state, (0, 2), {"K": 200.0, "w": WEIGHTS}, **more)


def with_a_cull_and_migration():
    def cull(u, p, t):
        u.x //= 2
        p.w *= 2

    def migrate(u, p, t, rng):
        u.x[rng.integers(SIZE)] += 1

    problem = clones(
        lambda i, u, p, t: u.x[i] * (p.w @ u.x + u.x[i]) / 50, callbacks=jk.At(1, cull)
    )
    return problem.extend(
        jumps=[jk.Jump(20, migrate, delay=0.3), jk.MassActionJump("0 -> x[0]", 3)]
    )


@pytest.mark.parametrize(
    "problem",
    [
        clones(lambda i, u, p, t: u.x[i] * u.x.sum() / p.K),
        clones(lambda i, u, p, t: u.x[i] * (u.x**2).mean() / np.count_nonzero(u.x) * 3),
        clones(lambda i, u, p, t: u.x[i] * np.sqrt(sum(u.x[k] for k in range(SIZE)) - 100) / 4, 4),
        with_a_cull_and_migration(),
    ],
)
@pytest.mark.filterwarnings("ignore:.*paths failed")
def test_the_law_is_that_of_the_plain_method(problem):
    fast, plain = (jk.ensemble(problem, 400, x, seed=1, saveat=[2]) for x in ("auto", "direct"))
    assert fast.aggregator == "shared_sums"
    assert_same_law(*(np.ma.filled(x["n"][:, 0], 0) for x in (fast, plain)))
    assert_same_law(*(np.ma.filled(x["x"][:, 0], 0) @ WEIGHTS for x in (fast, plain)))


def test_a_sum_of_fractions_returns_to_exactly_zero():
    def rate(i, u, p, t):
        return 1e25 * (WEIGHTS @ u.x) * (u.x.sum() == 0)

    jumps = [
        jk.JumpFamily(SIZE, lambda i, u, p, t: u.x[i], {"x": -1}),
        jk.JumpFamily(SIZE, rate, {"n": 1}),
    ]
    problem = jk.JumpProblem(jumps, {"x": np.full(SIZE, 5), "n": 0}, (0, 100))
    runs = jk.ensemble(problem, 50, "shared_sums", seed=1, max_events=1000)
    assert not runs["n"].any() and not runs["x"][:, -1].any()
