"""Sums over neighbours that are kept by increments, and rates that are capped in every state."""

import numpy as np
import pytest

import jumpkit as jk
from jumpkit.testing import assert_same_law

SIZE = 70
RNG = np.random.default_rng(0)
EDGES = (RNG.random((SIZE, SIZE)) < 0.12) & ~np.eye(SIZE, dtype=bool)
NEAR = [np.flatnonzero(row) for row in EDGES]
W = EDGES * RNG.random((SIZE, SIZE))
SIGNED = EDGES * RNG.normal(size=(SIZE, SIZE))


def epidemic(force, **more):
    jumps = [
        jk.JumpFamily(SIZE, lambda i, u, p, t: (1 - u.x[i]) * force(i, u, p), {"x": 1, "n": 1}),
        jk.JumpFamily(SIZE, lambda i, u, p, t: 1.5 * u.x[i], {"x": -1}),
    ]
    state = {"x": (np.arange(SIZE) % 4 == 0) * 1, "n": 0}
    return jk.JumpProblem(jumps, state, (0, 3), {"beta": 0.3, "W": W}, **more)


def lockdown(u, p, t):
    p.W *= 0.3
    u.x[:10] = 1


def imported(u, p, t, rng):
    u.x[rng.integers(SIZE)] = 1


MODELS = {
    "a list of neighbours": epidemic(lambda i, u, p: p.beta * u.x[NEAR[i]].sum()),
    "a loop": epidemic(lambda i, u, p: sum(p.beta * (u.x[j] == 1) for j in NEAR[i])),
    "weights": epidemic(lambda i, u, p: W[i] @ u.x),
    "weights of either sign": epidemic(lambda i, u, p: np.exp(0.2 * (SIGNED @ u.x)[i])),
    "weights that a callback changes": epidemic(
        lambda i, u, p: sum(p.W[i, j] * u.x[j] for j in NEAR[i]), callbacks=jk.At(1, lockdown)
    ),
    "a computed index, after a delay": epidemic(lambda i, u, p: W[i] @ u.x).extend(
        jumps=[jk.Jump(10, imported, delay=0.2), jk.MassActionJump("0 -> n", 1)]
    ),
    "a threshold that sums of tenths meet": epidemic(
        lambda i, u, p: 3 * ((0.1 * EDGES)[i] @ u.x > 0.2) + 0.1
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_the_paths_are_those_of_sums_made_afresh(name):
    kept, afresh = (
        jk.ensemble(MODELS[name], 30, x, seed=1, saveat=0.5)
        for x in ("neighbour_sums", "direct_cr")
    )
    assert kept.stats.events > 1000
    np.testing.assert_array_equal(kept["x"], afresh["x"])


def test_a_swept_weight_is_taken_up():
    problem, sweep = MODELS["a loop"], {"beta": np.linspace(0, 1, 20)}
    kept, afresh = (
        jk.ensemble(problem, 20, x, seed=1, saveat=[3], sweep=sweep) for x in ("auto", "direct_cr")
    )
    assert kept.aggregator == "neighbour_sums"
    np.testing.assert_array_equal(kept["n"], afresh["n"])


def test_a_sum_of_fractions_returns_to_exactly_zero():
    jumps = [
        jk.JumpFamily(SIZE, lambda i, u, p, t: u.x[i], {"x": -1}),
        jk.JumpFamily(SIZE, lambda i, u, p, t: W[i] @ u.x, {"n": 1}),
    ]
    problem = jk.JumpProblem(jumps, {"x": np.full(SIZE, 3), "n": 0}, (0, 1e20))
    counts = jk.solve(problem, "neighbour_sums", seed=1, saveat=[100, 1e20])["n"]
    assert counts[0] == counts[1] > 0


def spins(beta, **more):
    def rate(i, u, p, t):
        field = u.s[i - 1] + u.s[(i + 1) % SIZE]
        return p.pace * (1 - np.tanh(p.beta * u.s[i] * field)) / 2

    def flip(i, u, p, t):
        u.s[i], u.n = -u.s[i], u.n + 1

    state = {"s": np.resize([1.0, -1.0], SIZE), "n": 0}
    family = jk.JumpFamily(SIZE, rate, flip)
    return jk.JumpProblem(family, state, (0, 60), {"beta": beta, "pace": 1.0}, **more)


@pytest.mark.parametrize("beta", [0.2, 1.0])
def test_glaubers_chain_reaches_its_equilibrium(beta):
    runs = jk.ensemble(spins(beta).replace(tspan=(0, 300)), 300, seed=1, saveat=[300])
    bonds = (runs["s"] * np.roll(runs["s"], 1, axis=-1)).mean(axis=(1, 2))
    assert runs.aggregator == "uniformisation"
    assert abs(bonds.mean() - np.tanh(beta)) < 4 * bonds.std() / np.sqrt(300)


def test_caps_follow_a_callback_and_give_way_when_they_are_wasteful():
    def heat(u, p, t):
        p.beta, p.pace = 0.1, 3.0

    problem = spins(3.0, callbacks=jk.At(55, heat))
    capped, plain = (jk.ensemble(problem, 500, x, seed=1, saveat=[50, 60]) for x in ("auto", "nrm"))
    for row in range(2):
        assert_same_law(capped["n"][:, row], plain["n"][:, row])
    frozen = jk.solve(spins(3.0).replace(tspan=(0, 1e4)), seed=1).stats
    assert frozen.rejections < 5 * frozen.events + 1000
