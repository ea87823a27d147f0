"""Jump diffusions."""

import diffrax
import numpy as np
import pytest
from scipy import stats

import jumpkit as jk
from jumpkit.testing import assert_law, assert_mean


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


def test_the_default_step_is_a_thousandth_of_the_span():
    calm = MERTON.replace(params={"shocks": 0.0}, tspan=(5, 7))
    assert jk.solve(calm, seed=1).t == pytest.approx(np.linspace(5, 7, 1001))


def test_saving_does_not_change_the_path():
    whole = jk.solve(MERTON, seed=2)
    for saveat in ([1], 0.1, 0.00037):
        path = jk.solve(MERTON, seed=2, saveat=saveat, events=True)
        assert path["S"][-1] == whole["S"][-1]
        assert (path.events.time == whole.events.time).all()


def test_events_and_stops_between_grid_points_leave_the_brownian_path_alone():
    options = {"seed": 3, "dt": 0.1, "saveat": 0.1}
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


def test_noise_that_jax_cannot_trace_is_called_back():
    with pytest.warns(jk.SlowFunctionWarning):
        opaque = jk.JumpProblem(
            MERTON.jumps,
            MERTON.u0,
            MERTON.tspan,
            MERTON.params,
            flow=MERTON.flow,
            noise=lambda u, p, t: {"S": float(stats.uniform.ppf(p.sigma, scale=u.S))},
        )
        prices = jk.solve(opaque, seed=6, dt=0.05)["S"]
    assert prices == pytest.approx(jk.solve(MERTON, seed=6, dt=0.05)["S"], rel=1e-12)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"solver": "tsit5"}, "native solvers cannot take `noise`"),
        ({"solver": diffrax.Heun()}, "Heun cannot take `noise`.*Ito"),
        ({"aggregator": "chv"}, "does not apply to `noise`.*inverse"),
        ({"dt": 0}, "`dt` must be a positive number"),
    ],
)
def test_what_cannot_take_noise_says_so(options, message):
    with pytest.raises(jk.ModelError, match=message):
        jk.solve(MERTON, **options)
