"""Jump diffusions."""

import diffrax
import numpy as np
import pytest
from scipy import stats

import jumpkit as jk
from jumpkit.testing import assert_law, assert_mean, assert_same_law


def shock(u, p, t, rng):
    u.S *= np.exp(rng.normal(p.mean, p.spread))


MERTON = jk.JumpProblem(
    [jk.Jump("shocks", shock)],
    {"S": 1.0},
    (0, 1),
    {"drift": 0.1, "sigma": 0.3, "shocks": 1.5, "mean": -0.1, "spread": 0.2},
    flow=lambda u, p, t: {"S": p.drift * u.S},
    noise=lambda u, p, t: {"S": p.sigma * u.S},
)
# The jumps restart the integrator, but leave the Brownian motion W as it is.
WIENER = jk.JumpProblem(
    [jk.Jump(lambda u, p, t: p.base + p.gain * u.W**2, {"N": 1, "W": 0.0, "other": 1.0})],
    {"W": 0.0, "other": 0.0, "N": 0},
    (0, 1),
    {"base": 0.0, "gain": 0.0},
    noise=lambda u, p, t: {"W": 1.0, "other": 0.5},
)


def ends(problem, paths, name, method="auto", **options):
    return jk.ensemble(problem, paths, method, seed=1, saveat=[1], workers=1, **options)[name][:, 0]


@pytest.mark.parametrize(("solver", "paths"), [(None, 6000), (diffrax.ItoMilstein(), 2000)])
def test_merton_matches_its_mean_variance_and_call_price(solver, paths):
    prices = ends(MERTON, paths, "S", solver=solver, dt=0.01)
    shocks = np.arange(40)  # Given their number, the price is lognormal.
    weights = stats.poisson.pmf(shocks, 1.5)
    centre, width = 0.1 - 0.3**2 / 2 - 0.1 * shocks, np.sqrt(0.3**2 + 0.2**2 * shocks)
    means = np.exp(centre + width**2 / 2)
    mean, square = weights @ means, weights @ np.exp(2 * centre + 2 * width**2)
    call = weights @ (
        means * stats.norm.cdf(centre / width + width) - stats.norm.cdf(centre / width)
    )
    assert_mean(prices, mean)
    assert_mean((prices - mean) ** 2, square - mean**2)
    assert_mean(np.maximum(prices - 1, 0), call)


def ornstein_uhlenbeck(end, jumps=(), **more):
    equations = {"flow": lambda u, p, t: {"x": -u.x}, "noise": lambda u, p, t: {"x": 1.0}}
    return jk.JumpProblem(jumps, {"x": 0.0, "n": 0}, (0, end), **equations, **more)


@pytest.mark.parametrize("end", [1, 10, 100, 1000, 10_000])
def test_the_default_step_suits_any_span(end):
    times = np.arange(min(end, 5), end + 1, 5.0)  # So far apart that they are independent.
    runs = jk.ensemble(ornstein_uhlenbeck(end), -(-8000 // len(times)), seed=1, saveat=times)
    assert_mean(runs["x"].ravel() ** 2, -np.expm1(-2 * times).mean() / 2)


@pytest.mark.parametrize("stiffness", [1.0, 1e6])
def test_negligible_noise_leaves_the_flow_as_it_is(stiffness):
    def flow(u, p, t):
        return {"x": u.y, "y": -u.x, "z": stiffness * (u.x - u.z)}

    noise = lambda u, p, t: {"x": 1e-9}  # noqa: E731
    problem = jk.JumpProblem([], {"x": 1.0, "y": 0.0, "z": 1.0}, (0, 100), flow=flow, noise=noise)
    assert jk.solve(problem, seed=1, saveat=[100])["x"][0] == pytest.approx(np.cos(100), abs=1e-5)


@pytest.mark.parametrize(
    ("drift", "size", "law"),
    [
        (lambda x: -np.sign(x), lambda x: 1.0, stats.laplace(0, 0.5)),
        (lambda x: 1 - x, np.sqrt, stats.gamma(2, scale=0.5)),
        (lambda x: x * (1 - x), lambda x: 0.5 * x, stats.gamma(7, scale=1 / 8)),
    ],
)
def test_stationary_laws_on_a_long_span(drift, size, law):
    equations = {
        "flow": lambda u, p, t: {"x": drift(u.x)},
        "noise": lambda u, p, t: {"x": size(u.x)},
    }
    problem = jk.JumpProblem([], {"x": 1.0}, (0, 30_000), **equations)
    assert_law(jk.solve(problem, seed=1, saveat=15)["x"][1:], law)


def test_a_threshold_is_hit_on_time_however_long_the_span():
    def reset(u, p, t):
        u.v = 0.0
        u.n += 1

    equations = {"flow": lambda u, p, t: {"v": 1.0}, "noise": lambda u, p, t: {"v": 1.0}}
    spike = jk.When(lambda u, p, t: u.v >= 1, reset)
    problem = jk.JumpProblem([], {"v": 0.0, "n": 0}, (0, 3000), callbacks=spike, **equations)
    sol = jk.solve(problem, seed=1)
    assert_law(np.diff(sol.t[1:][np.diff(sol["n"]) > 0]), stats.invgauss(1))


def test_frequent_restarts_do_not_bias_multiplicative_noise():
    busy = MERTON.replace(params={"shocks": 300.0, "mean": 0.0, "spread": 0.0, "sigma": 1.0})
    assert_law(np.log(ends(busy, 3000, "S", dt=0.01)), stats.norm(0.1 - 0.5, 1))


def test_leaping_with_noise():
    births = jk.Jump(lambda u, p, t: 1000 * (3 + u.x) ** 2, {"n": 1})
    found = ends(ornstein_uhlenbeck(1, births), 200, "n", "tau_leaping")
    exact = ends(ornstein_uhlenbeck(1, births), 100, "n")
    assert_mean(found, 1000 * (9.5 - (1 - np.exp(-2)) / 4))
    assert_same_law(found, exact)


MIXING = np.array([[1.0, 0.0, 0.5], [-0.8, 0.6, 0.0]])


@pytest.mark.parametrize(
    ("state", "noise"),
    [
        ({"x": [0.0, 0.0]}, lambda u, p, t: {"x": MIXING}),
        ({"x": [0.0, 0.0]}, lambda u, p, t: {"x[0]": MIXING[0], "x[1]": [-0.8, 0.6 + 0 * t, 0]}),
        ({"x": [0.0, 0.0], "y": 0.0}, lambda u, p, t: {"x": MIXING.tolist(), "y": 2.0}),
        ([0.0, 0.0], lambda u, p, t: MIXING),
    ],
)
@pytest.mark.parametrize("options", [{}, {"solver": diffrax.Euler(), "dt": 0.5}])
def test_variables_share_brownian_motions(state, noise, options):
    problem = jk.JumpProblem([], state, (0, 1), noise=noise)
    x = ends(problem, 1000, "x" if isinstance(state, dict) else "u", **options)
    for weights in ([1, 0], [1, 1], [1, -1]):
        assert_law(x @ weights, stats.norm(0, np.linalg.norm(weights @ MIXING)))


@pytest.mark.parametrize(
    ("solver", "dt"),
    [
        (diffrax.Heun(), None),
        (diffrax.Heun(), 0.05),
        (diffrax.SPaRK(), None),
        (diffrax.ItoMilstein(), None),
        (diffrax.GeneralShARK(), 0.1),
    ],
)
def test_diffrax_solvers_give_itos_solution(solver, dt):
    """With a drift of half the variance, Ito's log has mean 0, and Stratonovich's does not."""
    problem = MERTON.replace(
        params={"drift": 0.5, "sigma": 1.0, "mean": 0, "spread": 0}, tspan=(0, 40)
    )
    logs = np.log(
        jk.ensemble(problem, 5, seed=1, saveat=1, solver=solver, dt=dt, rtol=0.01, atol=1e-12)["S"]
    )
    assert_law(np.diff(logs).ravel(), stats.norm())


def test_an_adaptive_solver_for_additive_noise():
    sol = jk.solve(ornstein_uhlenbeck(800), seed=1, saveat=4, solver=diffrax.ShARK(), atol=0.02)
    assert_law(sol["x"][1:], stats.norm(0, 0.5**0.5))


def test_saving_does_not_change_the_path():
    whole = jk.solve(MERTON, seed=2)
    for saveat in ([1], 0.1, 0.00037):
        path = jk.solve(MERTON, seed=2, saveat=saveat, events=True)
        assert path["S"][-1] == whole["S"][-1]
        assert (path.events.time == whole.events.time).all()


def test_events_and_stops_between_grid_points_leave_the_brownian_path_alone():
    options = {"seed": 3, "dt": 0.1, "saveat": 0.1, "solver": diffrax.Euler()}
    quiet = jk.solve(WIENER, **options)["W"]
    busy = WIENER.replace(params={"base": 300.0, "gain": 50.0})
    for method in ("coevolve", "inverse"):
        path = jk.solve(busy, method, stops=[0.123, 0.5], **options)
        assert path.stats.events > 200
        assert path["W"] == pytest.approx(quiet, abs=1e-6)


def test_the_noise_is_brownian_between_frequent_events():
    """Many events fall in each step, so nearly all of this variance comes from the bridge."""
    path = jk.solve(WIENER.replace(params={"base": 2000.0}), seed=4, dt=0.1)
    rises = np.diff(path["W"])
    assert (rises**2).sum() == pytest.approx(1.0, abs=4.5 * np.sqrt(4 / 2000))


def test_variables_have_independent_noise():
    runs = jk.ensemble(WIENER, 1000, seed=5, saveat=[1], dt=0.25, workers=1)
    assert_law(runs["W"][:, 0], stats.norm())
    assert_law(runs["W"][:, 0] + runs["other"][:, 0], stats.norm(0, np.sqrt(1.25)))


@pytest.mark.parametrize("method", ["coevolve", "inverse"])
def test_a_rate_may_read_the_noisy_state(method):
    """Cameron and Martin: E exp(-a times the integral of W**2) is cosh(sqrt(2 a))**-0.5."""
    counts = ends(WIENER.replace(params={"gain": 2.0}), 2000, "N", method, dt=0.005)
    assert_mean(counts == 0, np.cosh(2.0) ** -0.5)
    assert_mean(counts, 1.0)


@pytest.mark.parametrize("solver", [None, diffrax.Euler()])
def test_noise_that_cannot_be_traced_is_called_back(solver):
    with pytest.warns(jk.SlowFunctionWarning):
        opaque = jk.JumpProblem(
            MERTON.jumps,
            MERTON.u0,
            MERTON.tspan,
            MERTON.params,
            flow=MERTON.flow,
            noise=lambda u, p, t: {"S": float(stats.uniform.ppf(p.sigma, scale=u.S))},
        )
        prices = jk.solve(opaque, seed=6, dt=0.05, solver=solver)["S"]
    assert prices == pytest.approx(jk.solve(MERTON, seed=6, dt=0.05, solver=solver)["S"], rel=1e-12)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"solver": diffrax.Tsit5()}, "Tsit5 cannot take `noise`"),
        ({"solver": diffrax.ShARK()}, "needs noise that does not depend"),
        ({"aggregator": "chv"}, "does not apply to `noise`.*inverse"),
        ({"dt": 0}, "`dt` must be a positive number"),
    ],
)
def test_what_cannot_take_noise_says_so(options, message):
    with pytest.raises(jk.ModelError, match=message):
        jk.solve(MERTON, **options)
