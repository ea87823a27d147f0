"""Rates that follow a flow down to zero, rates with poles, and reactions on the flow."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, sparse, stats

import jumpkit as jk
from jumpkit.testing import assert_law, assert_mean

Reaction = jk.MassActionJump
METHODS = ["coevolve", "thinning", "inverse", "chv", "tau_leaping"]


def final(problem, method="auto", n=300, name="n"):
    runs = jk.ensemble(problem, n, method, seed=1, saveat=problem.tspan[1:], solver="auto")
    return runs[name][:, -1]


def dosed(rate, **bounds):
    flow = lambda u, p, t: {"gut": -2 * u.gut, "c": 2 * u.gut - 0.3 * u.c}  # noqa: E731
    jump = jk.Jump(lambda u, p, t: rate(u.c), {"n": 1}, **bounds)
    return jk.JumpProblem(jump, {"gut": 10.0, "c": 0.0, "n": 0}, (0, 700), flow=flow)


def exposure(rate):
    level = lambda t: 20 / 1.7 * (math.exp(-0.3 * t) - math.exp(-2 * t))  # noqa: E731
    return integrate.quad(lambda t: rate(level(t)), 0, 200, points=[1, 10, 50])[0]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("rate", [lambda c: c, lambda c: c**2.5 / (1 + c**2.5), np.sqrt])
def test_a_rate_may_decay_into_the_solvers_error(rate, method):
    assert_mean(final(dosed(rate), method), exposure(rate))


def test_so_may_a_given_bound_and_a_rate_that_saturates():
    problem = dosed(lambda c: c, upper=lambda u, p, t: u.c + u.gut, window=1.0)
    assert_mean(final(problem), 10 / 0.3)
    jump = jk.Jump(lambda u, p, t: 1000 - u.x, {"n": 1})
    flow = lambda u, p, t: {"x": 50 * (1000 - u.x)}  # noqa: E731
    assert_mean(final(jk.JumpProblem(jump, {"x": 0.0, "n": 0}, (0, 50), flow=flow)), 20)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("rate", [lambda c: c - 1e-4, lambda c: np.sqrt(c - 1e-4)])
def test_a_rate_that_is_truly_negative_is_an_error(rate, method):
    with pytest.raises(jk.RateError):
        jk.solve(dosed(rate).replace(u0={"c": 1.0}), method, seed=1, solver="auto")


def test_a_flow_may_take_roots_of_a_variable_that_starts_at_zero():
    def flow(u, p, t):
        return {"A": 5 / (1 + u.B**2.5) - 3 * u.A**0.5, "B": 3 * u.A**0.5 - u.B}

    end = jk.solve(jk.JumpProblem([], {"A": 0.0, "B": 0.0}, (0, 60), flow=flow))(60.0)
    assert end.B * (1 + end.B**2.5) == pytest.approx(5, rel=1e-5)


def test_a_flow_may_return_from_a_branch():
    def flow(u, p, t):
        slopes = {"X": 0.0}
        if 0.1 < t < 0.2:
            slopes["X"] = 1
        return slopes

    sol = jk.solve(jk.JumpProblem([], {"X": 0.0}, (0, 50), flow=flow))
    assert sol["X"][-1] == pytest.approx(0.1)


@pytest.mark.parametrize("method", METHODS[:4])
@pytest.mark.parametrize(
    ("hazard", "mean"),
    [
        (lambda t: 0.5 * t**-0.5, 10**0.5),
        (lambda t: stats.gamma.pdf(t, 0.6), stats.gamma.cdf(10, 0.6)),
        (
            lambda t: np.exp(-(np.log(t) ** 2) / 2) / t,
            math.sqrt(2 * math.pi) * stats.norm.cdf(math.log(10)),
        ),
    ],
)
def test_an_integrable_pole_runs(hazard, mean, method):
    problem = jk.JumpProblem(jk.Jump(lambda u, p, t: hazard(t), {"n": 1}), {"n": 0}, (0, 10))
    assert_law(final(problem, method, 1000), stats.poisson(mean))


@pytest.mark.parametrize(("method", "shape"), [("auto", 0.1), ("auto", 0.5), ("inverse", 0.7)])
@pytest.mark.parametrize("by_flow", [False, True])
def test_a_renewal_process_starts_each_gap_at_a_pole(method, shape, by_flow):
    def renew(u, p, t):
        u.last, u.age = t, 0.0

    def hazard(u, p, t):
        return shape * (u.age if by_flow else t - u.last) ** (shape - 1)

    flow = (lambda u, p, t: {"age": 1.0}) if by_flow else None
    problem = jk.JumpProblem(jk.Jump(hazard, renew), {"last": 0.0, "age": 0.0}, (0, 2), flow=flow)
    runs = jk.ensemble(problem, 2000, method, seed=1, events=True, solver="auto")
    twice = np.array([len(path.events) >= 2 for path in runs])
    second = lambda x: math.exp(-x) * -math.expm1(-((2 - x ** (1 / shape)) ** shape))  # noqa: E731
    assert_mean(twice, integrate.quad(second, 0, 2**shape)[0])


@pytest.mark.parametrize("method", METHODS[:3])
def test_a_pole_that_is_not_integrable_is_an_error(method):
    problem = jk.JumpProblem(jk.Jump(lambda u, p, t: 1 / t, {"n": 1}), {"n": 0}, (0, 10))
    with pytest.raises(jk.SimulationError):
        jk.solve(problem, method, seed=1, solver="auto")


@pytest.mark.parametrize("method", METHODS)
def test_a_reaction_reads_and_changes_a_variable_of_the_flow(method):
    jumps = [Reaction("0 -> x", 40), Reaction("x -> 0", 0.5), Reaction("2 c -> 2 c + n", 80)]
    state, flow = {"x": 40.5, "c": 0.5, "n": 0}, lambda u, p, t: {"x": -0.5 * u.x, "c": -u.c}
    problem = jk.JumpProblem(jumps, state, (0, 1), flow=flow)
    assert_mean(final(problem, method), 5 * (1 - math.exp(-2)))
    assert_mean(final(problem, method, name="x"), 40 + 0.5 / math.e)


def test_a_reaction_takes_no_more_than_there_is():
    flow = lambda u, p, t: {"x": 0.0}  # noqa: E731
    problem = jk.JumpProblem(Reaction("x -> 0", 5), {"x": 3.5}, (0, 50), flow=flow)
    assert jk.solve(problem, seed=1)["x"][-1] == 0.5


TAKEN, MADE = np.array([[1, 0], [1, 1], [0, 0]]), np.array([[0, 0], [2, 0], [0, 1]])


def test_a_network_from_matrices_is_the_one_from_equations():
    state, frame = {"S": 50, "I": 3, "R": 0}, {"index": list("SIR"), "columns": ["inf", "rec"]}
    labelled = pd.DataFrame(TAKEN, **frame), pd.DataFrame(MADE, **frame).iloc[::-1]
    networks = [
        ([Reaction("S + I -> 2 I", 0.1), Reaction("I -> R", 1)], state),
        (Reaction.from_matrices(TAKEN, MADE, "k", ["S", "I", "R"]), state),
        (Reaction.from_matrices(sparse.csr_array(TAKEN), MADE.tolist(), [0.1, 1]), [50, 3, 0]),
        (Reaction.from_matrices(*labelled, {"rec": 1, "inf": 0.1}), state),
    ]
    problems = [jk.JumpProblem(jumps, u0, (0, 5), {"k": [0.1, 1]}) for jumps, u0 in networks]
    assert len({jk.solve(each, "direct", seed=1).events.time.tobytes() for each in problems}) == 1
    with pytest.raises(jk.ModelError, match="pass the transposes"):
        Reaction.from_matrices(TAKEN.T, MADE.T, [0.1, 1], "S I R")
    with pytest.raises(jk.ModelError, match="none negative"):
        Reaction.from_matrices(TAKEN, MADE - TAKEN, [0.1, 1])
