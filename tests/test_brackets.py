"""Rates that are bracketed over ranges of the time, of the flow, and of dense sums."""

import numpy as np
import pytest
from scipy import stats
from scipy.linalg import expm

import jumpkit as jk
from jumpkit.plugin import compile_problem, walk
from jumpkit.testing import assert_law, assert_mean, assert_same_law

SIZE = 36
RNG = np.random.default_rng(0)
CONTACTS = RNG.random((SIZE, SIZE)) / SIZE
SIGNED = RNG.normal(size=(SIZE, SIZE)) / 4
HOURS = np.array([0, 0.4, 0.41, 0.42, 1.0, 2.0]), np.array([0.2, 0.2, 30, 0, 0, 1])


def clones(birth, death=lambda i, u, p, t: u.x[i], uses=0.0, **more):
    jumps = [
        jk.JumpFamily(SIZE, birth, {"x": 1, "n": 1, "S": -uses}),
        jk.JumpFamily(SIZE, death, {"x": -1}),
    ]
    state = {"x": np.full(SIZE, 2), "y": np.ones(SIZE), "S": 1.0, "n": 0}
    return jk.JumpProblem(jumps, state, (0, 2), {"k": 1.0}, **more)


def crowded(i, u, p, t):
    return u.x[i] * u.x.mean() / 2


def feed(u, p, t):
    u.S, p.k = u.S + 1, 2 * p.k


def monod(i, u, p, t):
    return 2 * u.x[i] * u.S**2 / (1 + u.S**2)


SHARED = {
    "a season": clones(lambda i, u, p, t: u.x[i] * (1 + np.sin(9 * t)), crowded),
    "a table with a narrow peak": clones(lambda i, u, p, t: u.x[i] * np.interp(t, *HOURS), crowded),
    "a pole": clones(lambda i, u, p, t: u.x[i] * 0.3 / np.sqrt(t), crowded),
    "terms that cancel": clones(lambda i, u, p, t: u.x[i] * (t * t - 2 * t + 1.01), crowded),
    "a resource that births use": clones(monod, uses=0.01, flow=lambda u, p, t: {"S": 2 - u.S}),
    "a resource that is fed": clones(
        monod,
        flow=lambda u, p, t: {"S": p.k - u.S * u.x.mean()},
        callbacks=[jk.At(1.0, feed), jk.When(lambda u, p, t: u.S < 0.7, feed, delay=0.1)],
    ),
    "a sum over the flow": clones(
        lambda i, u, p, t: u.y[i] * (u.x * u.y).mean(),
        flow=lambda u, p, t: {"y": np.cos(3 * t) * u.y * (u.x > 1) - 0.1 * u.y.mean() * u.y},
    ),
}


def epidemic(force, **more):
    jumps = [
        jk.JumpFamily(SIZE, lambda i, u, p, t: (5 - u.x[i]) * force(i, u, p, t), {"x": 1, "n": 1}),
        jk.JumpFamily(SIZE, lambda i, u, p, t: u.x[i], {"x": -1}),
    ]
    state = {"x": (np.arange(SIZE) < 3) * 1, "S": 0.0, "n": 0}
    return jk.JumpProblem(jumps, state, (0, 3), {"C": CONTACTS, "k": 1.0}, **more)


def lockdown(u, p, t):
    p.C *= 0.3


def by_contact(i, u, p, t):
    return p.C[i] @ u.x


def by_gated_weights(i, u, p, t):
    return (1 + np.cos(t)) * sum(CONTACTS[i, j] * 5 for j in range(i % 3, SIZE, 5) if u.x[j] > 0)


DENSE = {
    "contacts": epidemic(by_contact),
    "a lockdown": epidemic(by_contact, callbacks=jk.At(1.5, lockdown)),
    "sums of either sign": epidemic(lambda i, u, p, t: 0.2 * (1 + np.tanh(SIGNED[i] @ u.x))),
    "a threshold in tenths": epidemic(
        lambda i, u, p, t: 0.05 + 0.3 * (np.round(SIGNED[i], 1) @ u.x > 0.3)
    ),
    "a root": epidemic(lambda i, u, p, t: 0.3 * np.sqrt((p.C @ u.x)[i])),
    "terms and holidays": epidemic(lambda i, u, p, t: (t % 1 < 0.6) * 1.5 * (p.C[i] @ u.x)),
    "a reservoir": epidemic(
        lambda i, u, p, t: 0.5 * (p.C[i] @ u.x) + u.S**2,
        flow=lambda u, p, t: {"S": u.x[0] - u.S * (1 + u.S)},
    ),
    "weights where a neighbour is ill": epidemic(by_gated_weights),
}


@pytest.mark.parametrize("name", [*SHARED, *DENSE])
def test_the_law_is_that_of_plain_thinning(name):
    problem = SHARED.get(name) or DENSE[name]
    fast, plain = (jk.ensemble(problem, 500, x, seed=1, saveat=[2]) for x in ("auto", "thinning"))
    assert fast.aggregator == ("shared_sums" if name in SHARED else "neighbour_sums")
    assert_same_law(fast["n"][:, 0], plain["n"][:, 0])
    assert_same_law(*(x["x"][:, 0] @ np.arange(SIZE) for x in (fast, plain)))


def test_events_that_read_the_flow_and_the_time_rescale_to_poisson():
    """S = 1 / (1 + t), so that the total rate has the integral 1000 (t - log(1 + t))."""
    family = jk.JumpFamily(50, lambda i, u, p, t: 20 * t * u.S, {"n": 1})
    problem = jk.JumpProblem(
        family, {"S": 1.0, "n": 0}, (0, 9), flow=lambda u, p, t: {"S": -(u.S**2)}
    )
    times = jk.solve(problem, "shared_sums", seed=1).events.time
    assert_law(np.diff(1000 * (times - np.log1p(times))), stats.expon())


def test_a_linear_network_has_the_mean_of_its_matrix_exponential():
    jumps = [
        jk.JumpFamily(SIZE, lambda i, u, p, t: 2 * t * (p.C[i] @ u.x), {"x": 1}),
        jk.JumpFamily(SIZE, lambda i, u, p, t: 0.5 * u.x[i], {"x": -1}),
    ]
    problem = jk.JumpProblem(jumps, {"x": np.arange(SIZE) % 2}, (0, 2), {"C": CONTACTS})
    ends = jk.ensemble(problem, 2000, "neighbour_sums", seed=1, saveat=[2])["x"][:, 0]
    expected = np.exp(-1) * expm(4 * CONTACTS) @ (np.arange(SIZE) % 2)
    assert_mean(ends.sum(axis=1), expected.sum())
    assert_mean(ends[:, 0], expected[0])


def test_a_dense_sum_returns_to_exactly_zero():
    jumps = [
        jk.JumpFamily(SIZE, lambda i, u, p, t: u.x[i], {"x": -1}),
        jk.JumpFamily(SIZE, lambda i, u, p, t: CONTACTS[i] @ u.x, {"n": 1}),
    ]
    problem = jk.JumpProblem(jumps, {"x": np.full(SIZE, 3), "n": 0}, (0, 1e20))
    counts = jk.solve(problem, "neighbour_sums", seed=1, saveat=[100, 1e20])["n"]
    assert counts[0] == counts[1] > 0


@pytest.mark.parametrize(
    ("problem", "method"),
    [
        (clones(lambda i, u, p, t: 1e-6 * u.x.sum() * (1 - t)), "shared_sums"),
        (epidemic(lambda i, u, p, t: p.C[i] @ u.x - 0.05 * (u.x[i] > 0)), "neighbour_sums"),
    ],
)
def test_a_rate_that_turns_negative_is_an_error(problem, method):
    with pytest.raises(jk.JumpkitError, match="rate"):
        for seed in range(20):
            jk.solve(problem, method, seed=seed)


@pytest.mark.parametrize("problem", [SHARED["a resource that is fed"], DENSE["a reservoir"]])
def test_neither_watching_nor_pausing_nor_other_paths_change_a_path(problem):
    whole = jk.solve(problem, seed=3)
    gridded = jk.solve(problem, seed=3, saveat=0.01, events=True)
    np.testing.assert_array_equal(whole.events.time, gridded.events.time)
    one, two = (jk.ensemble(problem, 8, seed=3, saveat=[2], workers=k)["n"] for k in (1, 2))
    np.testing.assert_array_equal(one, two)
    run = jk.init(problem, whole.aggregator, seed=3)
    for t in np.linspace(0.1, problem.tspan[1], 7):
        run.advance(t)
    assert run.u.n == whole["n"][-1]


def test_a_row_of_a_small_product_costs_what_the_product_of_a_row_does():
    sizes = [
        len(walk([compile_problem(epidemic(force)).rates.pieces[0].rate]))
        for force in (by_contact, lambda i, u, p, t: (p.C @ u.x)[i])
    ]
    assert sizes[0] == sizes[1]
