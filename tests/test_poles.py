"""Hazards whose first instants the clock cannot resolve: they are right, or refused."""

import math

import numpy as np
import pytest
from scipy import special, stats

import jumpkit as jk
from jumpkit.testing import assert_mean

EPOCH = 1.7e9
SURVIVAL = {  # A hazard of the age, the start, and the chance to reach age 1.
    "a guard below the clock": (lambda a: 0.3 * (a + 1e-16) ** -0.7, 1e6, math.exp(-1)),
    "a floor below the clock": (lambda a: 0.5 * max(a, 1e-12) ** -0.5, EPOCH, math.exp(-1)),
    "a guard at the least number": (lambda a: 0.8 * (a + 1e-300) ** -0.2, 1.0, math.exp(-1)),
    "a steep log-logistic": (lambda a: 0.02 * a**-0.98 / (1 + a**0.02), 0.0, 0.5),
    "a late log-logistic": (lambda a: 0.1 * a**-0.9 / (1 + a**0.1), EPOCH, 0.5),
}


def dying(hazard, start, size):
    def rate(i, u, p, t):
        return hazard(t - u.born[i]) if u.alive[i] else 0.0

    state = {"alive": np.ones(size), "born": np.full(size, start)}
    return jk.JumpProblem(jk.JumpFamily(size, rate, {"alive": -1}), state, (start, start + 1))


@pytest.mark.parametrize("size", [1, 50])
@pytest.mark.parametrize("name", SURVIVAL)
def test_the_chance_to_survive_a_pole(name, size):
    hazard, start, expected = SURVIVAL[name]
    runs = jk.ensemble(dying(hazard, start, size), 30_000 // size, seed=1, saveat=[start + 1])
    assert_mean(runs["alive"].ravel(), expected)


@pytest.mark.parametrize("method", ["auto", "closed_form", "shared_sums"])
def test_a_guarded_pole_in_the_ages_of_a_population(method):
    family = jk.JumpFamily(50, lambda i, u, p, t: 0.5 * (u.age[i] + 1e-14) ** -0.5, {"n": 1})
    state, flow = {"age": np.zeros(50), "n": 0}, lambda u, p, t: {"age": 1.0}
    problem = jk.JumpProblem(family, state, (EPOCH, EPOCH + 1), flow=flow)
    assert_mean(jk.ensemble(problem, 300, method, seed=1, saveat=[EPOCH + 1])["n"][:, 0], 50)


@pytest.mark.parametrize(("start", "shape"), [(0.0, 0.05), (EPOCH, 0.2)])
def test_a_gamma_renewal_process_has_its_renewal_function(start, shape):
    def hazard(u, p, t):
        return stats.gamma.pdf(t - u.last, shape) / stats.gamma.sf(t - u.last, shape)

    def renew(u, p, t):
        u.last, u.n = t, u.n + 1

    problem = jk.JumpProblem(jk.Jump(hazard, renew), {"last": start, "n": 0}, (start, start + 1))
    counts = jk.ensemble(problem, 6000, seed=1, saveat=[start + 1])["n"][:, 0]
    assert_mean(counts, special.gammainc(shape * np.arange(1, 1000), 1).sum())


@pytest.mark.parametrize(
    "hazard", [lambda a: 0.03 * a**-0.9 + 0.5 * a**-0.5, lambda a: 0.1 * (a + 1e-9) ** -0.9]
)
def test_a_pole_whose_first_instants_are_in_doubt_is_refused(hazard):
    with pytest.raises(jk.RateError, match="clock resolves"):
        jk.solve(dying(hazard, EPOCH, 1), seed=1)


def test_the_compensator_passes_a_mild_pole_and_refuses_a_steep_one():
    def integral(power):
        jump = jk.Jump(lambda u, p, t: power * (t % 2) ** (power - 1), {"n": 1})
        problem = jk.JumpProblem(jump, {"n": 0}, (1, 4))
        return jk.diagnostics.compensator([[1.5]], problem=problem)

    assert integral(0.5) == pytest.approx(2 * 2**0.5 - 1, rel=1e-6)
    with pytest.raises(jk.RateError):
        integral(0.05)


def test_members_with_clocks_of_their_own_beside_a_shared_resource():
    def ageing(i, u, p, t):
        return 0.6 * (t - u.born[i]) ** -0.4 if u.alive[i] else 0.0

    jumps = [
        jk.JumpFamily(40, ageing, {"alive": -1}),
        jk.JumpFamily(40, lambda i, u, p, t: u.alive[i] * u.S * (1 + np.cos(t)), {"n": 1}),
    ]
    state = {"alive": np.ones(40), "born": np.zeros(40), "S": 1.0, "n": 0}
    problem = jk.JumpProblem(jumps, state, (0, 2), flow=lambda u, p, t: {"S": u.alive.mean() - u.S})
    runs = jk.ensemble(problem, 500, seed=1, saveat=[0.1, 2])
    assert runs.aggregator == "shared_sums"
    for k, t in enumerate(runs.t):
        assert_mean(runs["alive"][:, k].ravel(), math.exp(-(t**0.6)))
