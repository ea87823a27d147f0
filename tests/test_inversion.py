"""Inverse and CHV: closed forms of hybrid models, convergence, and what they refuse."""

import diffrax
import numpy as np
import pytest
from scipy import stats
from scipy.integrate import solve_ivp

import jumpkit as jk
from jumpkit.testing import assert_law, assert_mean
from jumpkit_inverse import CHV, Inverse

INVERTERS = [Inverse(), Inverse("each"), CHV()]
METHODS = [(method, "auto", 10_000) for method in [*INVERTERS, "coevolve"]]
METHODS += [(method, "diffrax", 200) for method in ("inverse", "chv", "coevolve")]
on_every_solver = pytest.mark.parametrize(("method", "solver", "paths"), METHODS, ids=str)
inverters = pytest.mark.parametrize("method", INVERTERS, ids=str)


def burst(u, p, t, rng):
    u.protein += rng.exponential(p.size)


def renew(u, p, t):
    u.age = 0.0


def fade(u, p, t):
    u.excess += 0.5


# Three models that do not interact, so that each solver compiles once.
HYBRIDS = jk.JumpProblem(
    [
        jk.Jump("bursts", burst),
        jk.Jump(lambda u, p, t: u.age, renew),
        jk.Jump(lambda u, p, t: 1 + u.excess, fade),
    ],
    {"protein": 0.0, "age": 0.0, "excess": 0.0},
    (0, 4),
    {"bursts": 2.0, "size": 1.5},
    flow=lambda u, p, t: {"protein": -u.protein, "age": 1.0, "excess": -u.excess},
)


def counter(rate, end, **more):
    return jk.JumpProblem([jk.Jump(rate, {"N": 1}, name="tick")], {"N": 0}, (0, end), **more)


def counts(problem, paths, method, **options):
    end = [problem.tspan[1]]
    return jk.ensemble(problem, paths, method, seed=1, saveat=end, solver="auto", **options)["N"][
        :, 0
    ]


@on_every_solver
def test_hybrid_models_match_their_closed_forms(method, solver, paths):
    runs = jk.ensemble(HYBRIDS, paths, method, seed=1, saveat=[1, 4], solver=solver, workers=1)
    for k, t in enumerate(runs.t):
        mean = 3 * (1 - np.exp(-t))  # Shot noise, by Campbell's theorem.
        assert_mean(runs["protein"][:, k], mean)
        assert_mean((runs["protein"][:, k] - mean) ** 2, 4.5 * (1 - np.exp(-2 * t)))
        assert_mean(runs["excess"][:, k], 1 - np.exp(-t / 2))  # A Hawkes process.
    assert_mean(runs["age"][:, 0] > 1 - 1e-5, np.exp(-0.5))


@on_every_solver
def test_a_hazard_equal_to_the_age_gives_rayleigh_gaps(method, solver, paths):
    long = HYBRIDS.replace(tspan=(0, paths), params={"bursts": 0.1})
    path = jk.solve(long, method, seed=2, solver=solver, saveat=[paths], events=True)
    assert_law(np.diff(path.events.by_jump()[1]), stats.rayleigh())


@pytest.mark.parametrize("solver", ["tsit5", "rosenbrock", "diffrax"])
@pytest.mark.parametrize("method", ["inverse", "chv"])
def test_event_times_converge_as_the_tolerance_tightens(method, solver):
    def times(tolerance, solver):
        options = {"solver": solver, "rtol": tolerance, "atol": tolerance, "max_step": 4}
        return jk.solve(HYBRIDS, method, seed=3, **options).events.time

    exact = times(1e-13, "tsit5")
    errors = [abs(times(tolerance, solver) - exact).max() for tolerance in (1e-4, 1e-7, 1e-10)]
    assert len(exact) > 10
    assert errors[0] > 30 * errors[1] > 900 * errors[2]
    assert errors[2] < 1e-8


def test_event_times_invert_the_exact_integral():
    """One seed draws the same levels for any rate, so a unit rate reveals them."""
    problem = counter(lambda u, p, t: 1 + p.swing * np.cos(t), 100, params={"swing": 0.0})
    levels, times = (
        jk.solve(
            problem.replace(params={"swing": swing}), "inverse", seed=4, solver="auto"
        ).events.time
        for swing in (0.0, 0.9)
    )
    assert (times + 0.9 * np.sin(times))[:80] == pytest.approx(levels[:80], abs=1e-4)


@inverters
def test_a_long_run_keeps_its_accuracy(method):
    problem = counter(lambda u, p, t: 1 + np.sin(t), 100_000)
    times = jk.solve(problem, method, seed=5, solver="auto", saveat=[0], events=True).events.time
    assert_law(np.diff(times - np.cos(times)), stats.expon())
    assert_mean(np.sin(times), 0.5)


@inverters
@pytest.mark.parametrize("start", [31.0, 62.5, 88.0])
def test_a_broad_pulse_after_a_silence_is_found_unaided(method, start):
    pulse = counter(lambda u, p, t: 1.0 * (start < t < start + 2), 100)
    assert_law(counts(pulse, 1000, method), stats.poisson(2))


@inverters
def test_max_step_finds_a_narrow_pulse(method):
    pulse = counter(lambda u, p, t: 100 * np.exp(-(((t - 5) / 0.01) ** 2)), 10)
    assert_law(counts(pulse, 1000, method, max_step=0.01), stats.poisson(np.sqrt(np.pi)))


@inverters
def test_the_state_is_right_at_saves_callbacks_and_the_end_with_no_rate_at_all(method):
    def kick(u, p, t):
        u.x += 1

    problem = jk.JumpProblem(
        [jk.Jump(lambda u, p, t: max(u.x - 50, 0), {"x": 1})],
        {"x": 1.0},
        (0, 3),
        flow=lambda u, p, t: {"x": np.cos(t) - u.x},
        callbacks=[jk.At([1.0], kick)],
    )
    path = jk.solve(problem, method, seed=1, saveat=0.25, solver="auto")
    t = path.t
    exact = (np.cos(t) + np.sin(t) + np.exp(-t)) / 2 + (t >= 1) * np.exp(1 - t)
    assert t[-1] == 3
    assert path["x"] == pytest.approx(exact, abs=2e-6)
    assert jk.solve(problem, method, seed=1, solver="auto")(2.5)["x"] == pytest.approx(
        exact[10], abs=2e-6
    )


@pytest.mark.parametrize("method", ["inverse", "chv"])
def test_constant_rates_stay_out_of_the_ode(method):
    jumps = [jk.Jump(1e4, {"fast": 1}), jk.Jump(lambda u, p, t: t, {"slow": 1})]
    problem = jk.JumpProblem(jumps, {"fast": 0, "slow": 0}, (0, 2))
    done = jk.solve(problem, method, seed=1, solver="auto").stats
    assert done.events > 19_000
    assert done.ode_steps < 200


@pytest.mark.parametrize(("method", "solver"), [(m, s) for m, s, _ in METHODS], ids=str)
def test_a_path_does_not_depend_on_those_before_it(method, solver):
    options = {"seed": 6, "solver": solver, "saveat": 1.0}
    first = jk.solve(HYBRIDS, method, **options)["protein"]
    runs = jk.ensemble(HYBRIDS, 5, method, workers=1, **options)
    assert (runs["protein"][0] == first).all()
    assert (jk.solve(HYBRIDS, method, **options)["protein"] == first).all()


@inverters
@pytest.mark.parametrize("rate", [lambda u, p, t: 1 - t, lambda u, p, t: np.sqrt(1 - t)])
def test_a_rate_that_turns_invalid_is_named(method, rate):
    for seed in range(20):
        with pytest.raises(jk.RateError, match="'tick'") as caught:
            jk.solve(counter(rate, 3), method, seed=seed, solver="auto")
        assert 1 <= caught.value.time < 1.1


@inverters
def test_a_rate_that_decays_into_the_solvers_error_is_no_fault(method):
    problem = jk.JumpProblem(
        [jk.Jump(lambda u, p, t: u.x, {"N": 1})],
        {"x": 20.0, "N": 0},
        (0, 30),
        flow=lambda u, p, t: {"x": -10 * u.x},
    )
    assert_law(counts(problem, 2000, method), stats.poisson(2))


def test_auto_inverts_a_rate_that_cannot_be_analysed():
    with pytest.warns(jk.SlowFunctionWarning):
        problem = counter(lambda u, p, t: float(stats.truncnorm.pdf(t, -9, 9)) * 400, 1)
        path = jk.solve(problem, seed=1, stops=[])
    assert path.aggregator == "inverse"
    assert_law(path.events.time, stats.truncnorm(0, 1))


@pytest.mark.parametrize("solver", ["rosenbrock", diffrax.Kvaerno5()], ids=["native", "diffrax"])
def test_a_stiff_flow_drives_a_rate(solver):
    def slope(t, x):
        return -1e6 * (x - 2 - np.sin(t))

    problem = jk.JumpProblem(
        [jk.Jump(lambda u, p, t: 20 * u.x, {"N": 1})],
        {"x": 0.0, "N": 0},
        (0, 10),
        flow=lambda u, p, t: {"x": slope(t, u.x)},
    )
    path = jk.solve(problem, "inverse", seed=1, solver=solver, rtol=1e-5, atol=1e-7)
    reference = solve_ivp(slope, (0, 10), [0.0], "Radau", rtol=1e-9)
    times = path.events.time
    assert path.stats.ode_steps < 5000
    assert path["x"][-1] == pytest.approx(reference.y[0, -1], abs=1e-4)
    assert_law(np.diff(20 * (2 * times - np.cos(times))), stats.expon())


def test_bad_settings_are_refused():
    with pytest.raises(jk.ModelError, match="'total' or 'each'"):
        Inverse("both")
    family = jk.JumpFamily(10_001, lambda i, u, p, t: t, lambda i, u, p, t: None)
    with pytest.raises(jk.ModelError, match=r"at most 10,000 rates.*coevolve"):
        jk.solve(jk.JumpProblem([family], {"N": 0}, (0, 1)), "chv")
