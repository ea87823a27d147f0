"""Linear blocks with no feedback, which have a closed form."""

from decimal import Decimal, localcontext

import numpy as np
import pytest

import jumpkit as jk
from jumpkit._compiler.expr.graph import constant
from jumpkit._ode.triangular import courses, state_after
from jumpkit.testing import assert_mean, assert_same_law
from jumpkit_ssa import Extrande

RATES = {
    "distinct": [-1, -2.5, -0.3],
    "equal": [-2, -2, -2],
    "nearly equal": [-2, -2 - 1e-9, -2 + 1e-5],
    "stiff": [-1e9, -1, -1e4],
    "stiff and equal": [-1e6, -1e6, -0.5],
    "zero": [0, 0, 0],
    "growing": [0.8, -1, 0.8],
}


def block(rates):
    matrix = np.tril(np.random.default_rng(1).normal(size=(4, 4)), -1) + np.diag([0, *rates])
    return matrix, {(i, j): constant(matrix[i, j]) for i in range(1, 4) for j in range(i + 1)}


@pytest.mark.parametrize("elapsed", [0.0, 1e-9, 0.01, 1.0, 7.0, 30.0])
@pytest.mark.parametrize("name", RATES)
def test_the_state_is_that_of_the_exponential_in_high_precision(name, elapsed):
    (matrix, graphs), state = block(RATES[name]), [0.7, -1.2, 2.0]
    with localcontext(prec=100):  # Euler's method, in 2**150 steps.
        decimal = np.vectorize(Decimal)
        step = decimal(np.eye(4)) + decimal(matrix) * Decimal(elapsed) / 2**150
        exact = np.linalg.matrix_power(step, 2**150) @ decimal([1, *state])
    found = state_after(graphs, list(map(constant, state)), constant(elapsed))
    expected = [float(x) for x in exact][1:]
    np.testing.assert_allclose([x.payload for x in found], expected, rtol=2e-12, atol=1e-14)


@pytest.mark.parametrize("name", RATES)
def test_a_course_holds_the_path(name):
    _, graphs = block(RATES[name])
    rng = np.random.default_rng(2)
    state, duration = list(map(constant, rng.normal(size=(3, 200)))), 10 ** rng.uniform(-4, 1, 200)
    ranges = courses(graphs, state, constant(duration))
    for part in (1e-6, 0.03, 0.4, 1.0):
        path = state_after(graphs, state, constant(part * duration))
        for x, (low, high) in zip(path, ranges, strict=True):
            assert (low.payload - 1e-12 <= x.payload).all()
            assert (x.payload <= high.payload + 1e-12).all()


def gene(**more):
    """The protein is declared first, though it follows the transcript."""
    jumps = [
        jk.Jump(lambda u, p, t: (1 - u.on) * (1.2 + np.sin(t)), {"on": 1, "n": 1}),
        jk.Jump(lambda u, p, t: u.on * (1 + 4 * u.P**2 + u.c), {"on": -1, "c": 0.3}),
    ]

    def flow(u, p, t):
        return {"P": u.M - p.k * u.P, "M": 2 * u.on - (1 + u.on) * u.M, "c": -u.c}

    state = {"P": 0.0, "on": 0, "c": 0.0, "M": 0.0, "n": 0}
    return jk.JumpProblem(jumps, state, (0, 12), {"k": 1.0}, flow=flow, **more)


def dose(u, p, t):
    u.M, p.k = u.M + 3, 2 * p.k


def neurons(rate):
    def spike(i, u, p, t, rng):
        u.v[i], u.n = 0.0, u.n + 1
        u.rise[rng.integers(10)] += 3.0

    def flow(u, p, t):
        return {"v": (u.I - u.v) / p.tau, "I": 2 * (u.rise - u.I), "rise": -2 * u.rise}

    state = {"v": np.zeros(10), "I": np.zeros(10), "rise": np.zeros(10), "n": 0}
    jumps = [jk.JumpFamily(10, 2.0, {"rise": 0.8}), jk.JumpFamily(10, rate, spike)]
    threshold = jk.When(lambda i, u, p, t: u.v[i] > 1, spike, size=10)
    params = {"tau": np.linspace(0.5, 1, 10)}
    return jk.JumpProblem(jumps, state, (0, 4), params, flow=flow, callbacks=threshold)


MODELS = {
    "a gene": gene(),
    "doses": gene(callbacks=jk.At([3, 7], dose)),
    "an excursion": gene(callbacks=jk.When(lambda u, p, t: u.P > 0.3, {"n": 5})),
    "capped neurons": neurons(lambda i, u, p, t: 1 + np.tanh(u.v[i] - 1)),
    "uncapped neurons": neurons(lambda i, u, p, t: u.v[i] ** 2),
}


@pytest.mark.parametrize("name", MODELS)
def test_the_law_is_that_of_the_ode(name):
    fast = jk.ensemble(MODELS[name], 600, seed=1, saveat=[4])
    plain = jk.ensemble(MODELS[name], 600, "coevolve", seed=2, saveat=[4], solver="tsit5")
    assert fast.stats.ode_steps == 0 < plain.stats.ode_steps
    last = "v" if "neurons" in name else "P"
    assert_same_law(fast["n"][:, 0], plain["n"][:, 0])
    assert_same_law(*(x[last].reshape(600, -1).sum(axis=1).round(4) for x in (fast, plain)))


@pytest.mark.parametrize("name", MODELS)
def test_the_journal_gives_the_states_of_the_grid(name):
    whole, grid = (jk.solve(MODELS[name], seed=2, saveat=x) for x in (None, 0.25))
    last = "v" if "neurons" in name else "P"
    np.testing.assert_allclose(whole(grid.t)[last], grid[last], 1e-11, 1e-13)


@pytest.mark.parametrize("name", ["a gene", "doses"])
def test_lanes_give_the_paths_of_the_stepper(name):
    options = {"seed": 1, "saveat": 1.0, "sweep": {"k": np.linspace(0, 2, 41)}}
    lanes, alone = (jk.ensemble(MODELS[name], 41, Extrande(x), **options) for x in (True, False))
    for variable in ("P", "M", "c", "n"):
        np.testing.assert_array_equal(lanes[variable], alone[variable])


def test_alpha_shot_noise_has_campbells_moments():
    def flow(u, p, t):
        return {"rise": -u.rise, "x": u.rise - u.x}

    problem = jk.JumpProblem(jk.Jump(3.0, {"rise": 1}), {"rise": 0.0, "x": 0.0}, (0, 40), flow=flow)
    x = jk.ensemble(problem, 20_000, seed=1, saveat=[40])["x"][:, 0]
    assert_mean(x, 3.0)
    assert_mean((x - 3) ** 2, 3 / 4)


def test_a_brief_peak_past_a_threshold_is_found():
    """x = t exp(-t), whose peak is at t = 1."""
    stop = jk.StopWhen(lambda u, p, t: u.x > (1 - 1e-10) / np.e)
    flow = lambda u, p, t: {"rise": -u.rise, "x": u.rise - u.x}  # noqa: E731
    problem = jk.JumpProblem([], {"rise": 1.0, "x": 0.0}, (0, 1e4), flow=flow, callbacks=stop)
    assert jk.solve(problem, "closed_form").t_end == pytest.approx(1 - 2e-10**0.5, abs=1e-9)


def test_growth_past_the_largest_number_is_an_error():
    flow = lambda u, p, t: {"a": u.a + 1, "b": u.a - u.b}  # noqa: E731
    problem = jk.JumpProblem(jk.Jump(0.0, {"b": 1}), {"a": 0.0, "b": 0.0}, (0, 1e5), flow=flow)
    with pytest.raises(jk.IntegrationError, match="blows up"):
        jk.solve(problem, "closed_form", saveat=[1e5])


def test_feedback_is_left_to_the_solver():
    flow = lambda u, p, t: {"x": u.y, "y": -u.x}  # noqa: E731
    problem = jk.JumpProblem(
        jk.Jump(1.0, {"n": 1}), {"x": 0.0, "y": 1.0, "n": 0}, (0, 9), flow=flow
    )
    solution = jk.solve(problem, seed=1)
    assert solution.stats.ode_steps > 0
    assert solution["x"][-1] == pytest.approx(np.sin(9), abs=1e-5)
