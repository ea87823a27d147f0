"""The native ODE solvers: their order, their accuracy on stiff problems, and their failures."""

import math
import warnings

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.stats import weibull_min

import jumpkit as jk
from jumpkit._ode import integrators, jacobian
from jumpkit._ode.sparse_lu import Pattern
from jumpkit.plugin import compile_problem
from jumpkit.testing import assert_law

SOLVERS = ["auto", "tsit5", "rosenbrock"]
STIFF = ["auto", "rosenbrock"]


def ode(flow, u0, end, params=None):
    return jk.JumpProblem([jk.Jump(0.0, {"n": 1})], {**u0, "n": 0}, (0, end), params, flow=flow)


def solve(problem, solver, **options):
    return jk.solve(problem, "coevolve", solver=solver, seed=1, **options)


@pytest.mark.parametrize("solver", ["tsit5", "rosenbrock"])
def test_order_of_the_steps_and_of_the_dense_output(solver):
    problem = ode(lambda u, p, t: {"y": -(u.y**2) * np.cos(t)}, {"y": 0.5}, 2)

    def error(solution):
        return abs(solution["y"] - 1 / (2 + np.sin(solution.t))).max()

    ends, insides, widths = [], [], np.array([0.2, 0.1, 0.05])
    for width in widths:  # So loose a tolerance leaves the step size to `max_step`.
        options = {"rtol": 1.0, "atol": 1.0, "max_step": width}
        steps = solve(problem, solver, **options)
        ends.append(error(steps))
        insides.append(error(solve(problem, solver, saveat=0.001, **options)))
    # An interpolant of order 4 has a local error of order 5.
    for errors in (ends, insides):
        assert np.polyfit(np.log(widths), np.log(errors), 1)[0] > 4.7


def robertson(y):
    a, b, c = 0.04 * y[0], 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
    return [b - a, a - b - c, c]


def van_der_pol(y):
    return [y[1], 1000 * (1 - y[0] ** 2) * y[1] - y[0]]


@pytest.mark.parametrize("solver", STIFF)
@pytest.mark.parametrize(
    ("slope", "start", "times"),
    [
        (robertson, [1, 0, 0], np.geomspace(1e-5, 1e7, 50)),
        (van_der_pol, [2, 0], np.linspace(0, 2000, 21)),
    ],
)
def test_agrees_with_radau(solver, slope, start, times):
    problem = ode(lambda u, p, t: {"y": slope(u.y)}, {"y": np.array(start, float)}, times[-1])
    ours = solve(problem, solver, saveat=times, rtol=1e-8, atol=1e-14)
    radau = solve_ivp(
        lambda t, y: slope(y), (0, times[-1]), start, "Radau", times, rtol=1e-8, atol=1e-14
    )
    np.testing.assert_allclose(ours["y"], radau.y.T, rtol=2e-6, atol=1e-13)
    assert ours.stats.ode_steps < 5000


def forced(u, p, t):
    return {"y": -p.speed * (u.y - np.sin(t)) + np.cos(t)}


@pytest.mark.parametrize("solver", STIFF)
@pytest.mark.parametrize("speed", [1.0, 1e3, 1e6, 1e10])
def test_the_dense_output_meets_the_tolerance_however_stiff(solver, speed):
    solution = solve(ode(forced, {"y": 0.0}, 10, {"speed": speed}), solver, saveat=1e-3, atol=1e-7)
    assert abs(solution["y"] - np.sin(solution.t)).max() < 1e-6
    assert solution.stats.ode_steps < 400


@pytest.mark.parametrize("solver", STIFF)
def test_an_untraced_flow_gets_finite_differences(solver):
    def flow(u, p, t):
        target = math.sin(t) + math.ldexp(u.z, 0)
        return {"y": -1e6 * (u.y - target) + math.cos(t) - u.z, "z": -u.z}

    problem = ode(flow, {"y": 1.0, "z": 1.0}, 5)
    with warnings.catch_warnings(action="ignore", category=jk.JumpkitWarning):
        solution = solve(problem, solver, saveat=0.01)
    assert not compile_problem(problem).system.traced
    np.testing.assert_allclose(solution["y"], np.sin(solution.t) + np.exp(-solution.t), atol=1e-6)
    assert solution.stats.ode_steps < 500


@pytest.mark.parametrize("derivatives", [0, 10**6], ids=["differences", "exact"])
def test_a_large_sparse_system(derivatives, monkeypatch):
    monkeypatch.setattr(jacobian, "_MOST_DERIVATIVES", derivatives)
    side = 12
    line = np.eye(side, k=1) + np.eye(side, k=-1) - 2 * np.eye(side)
    matrix = 1e3 * (np.kron(line, np.eye(side)) + np.kron(np.eye(side), line))
    rows = [[(int(j), row[j]) for j in np.flatnonzero(row)] for row in matrix]
    start = np.random.default_rng(0).random(side**2)

    def flow(u, p, t):
        return {"y": [sum(weight * u.y[j] for j, weight in row) for row in rows]}

    problem = ode(flow, {"y": start}, 100)
    solution = solve(problem, "rosenbrock", saveat=[0.001, 0.02])
    exact = [expm(matrix * t) @ start for t in solution.t]
    np.testing.assert_allclose(solution["y"], exact, rtol=1e-6)
    assert solution.stats.ode_steps < 200
    program = compile_problem(problem)
    structure = integrators._structure(program, program.system)
    assert not structure.unrolled.addresses.any()
    assert len(structure.groups.starts) < 12


@pytest.mark.parametrize(("size", "density"), [(1, 1), (30, 0.1), (150, 0.06), (110, 0.9)])
def test_the_factors_solve_the_system(size, density):
    rng = np.random.default_rng(size)
    matrix = rng.normal(size=(size, size)) * (rng.random((size, size)) < density)
    pattern = Pattern.of([np.flatnonzero(row) for row in matrix])
    entries, factors = np.zeros((2, len(pattern.columns)))
    for k, row in enumerate(matrix):
        entries[pattern.entries(k, np.flatnonzero(row))] = row[row != 0]
    x = (b := rng.normal(size=size)).copy()
    pattern.factorise(entries, 20.0, np.zeros(size), factors)
    pattern.substitute(factors, x)
    np.testing.assert_allclose(20 * x - matrix @ x, b, atol=1e-12)


def test_a_hub_is_eliminated_last_and_makes_no_fill():
    pattern = Pattern.of([np.arange(500), *(np.array([0, k]) for k in range(1, 500))])
    assert len(pattern.columns) == 3 * 500 - 2


def test_a_pivot_that_vanishes_is_stepped_around():
    # Stable as a whole, but at this `max_step` the first pivot is 1 / (h gamma) - a = 0.
    a = 1 / (0.1 * 0.21193756319429014)

    def flow(u, p, t):
        x, y = u.x - np.sin(t), u.y - np.sin(t)
        return {"x": a * x - 1e4 * y + np.cos(t), "y": 1e4 * (x - y) + np.cos(t)}

    problem = ode(flow, {"x": 0.0, "y": 0.0}, 10)
    solution = solve(problem, "rosenbrock", saveat=0.01, max_step=0.1, rtol=1e-5, atol=1e-5)
    assert abs(solution["x"] - np.sin(solution.t)).max() < 1e-5


def test_a_matrix_past_the_limit_is_refused_and_auto_stays_explicit(monkeypatch):
    monkeypatch.setattr(jacobian, "MOST_ENTRIES", 0)
    problem = ode(forced, {"y": 0.0}, 1, {"speed": 1e4})
    with pytest.raises(jk.ModelError, match="Use 'tsit5'"):
        solve(problem, "rosenbrock")
    np.testing.assert_array_equal(solve(problem, "auto").t, solve(problem, "tsit5").t)


def test_the_stiff_half_is_built_only_when_needed_and_changes_no_path(monkeypatch):
    built = []
    monkeypatch.setattr(integrators, "analyse", lambda s: built.append(s) or jacobian.analyse(s))
    problem = ode(forced, {"y": 0.0}, 100, {"speed": 1.0})
    np.testing.assert_array_equal(solve(problem, "auto").t, solve(problem, "tsit5").t)
    assert not built
    stiff = problem.replace(params={"speed": 1e6})
    np.testing.assert_array_equal(solve(stiff, "auto").t, solve(stiff, "auto").t)
    assert len(built) == 1


def test_an_interrupt_while_building_ends_the_run(monkeypatch):
    def interrupted(system):
        raise KeyboardInterrupt

    monkeypatch.setattr(integrators, "analyse", interrupted)
    with pytest.raises(KeyboardInterrupt):
        solve(ode(forced, {"y": 0.0}, 1, {"speed": 1e6}), "auto")


def test_auto_switches_back_once_the_stiffness_is_gone():
    def flow(u, p, t):
        return {"y": -1e6 * np.exp(-t) * (u.y - np.sin(t)) + np.cos(t)}

    problem = ode(flow, {"y": 0.0}, 400)
    auto, implicit = (solve(problem, solver, atol=1e-7) for solver in STIFF)
    explicit = solve(problem.replace(tspan=(50, 400), u0={"y": np.sin(50)}), "tsit5", atol=1e-7)
    late = [(each.t > 100).sum() for each in (auto, explicit, implicit)]
    assert (auto.t < 100).sum() < 3000  # Tsit5 alone needs 1e6 / 3.5.
    assert abs(late[0] - late[1]) < 0.2 * abs(late[2] - late[1])


@pytest.mark.parametrize("solver", STIFF)
@pytest.mark.parametrize("aggregator", ["coevolve", "inverse", "chv"])
def test_the_law_of_a_rate_that_follows_a_stiff_variable(aggregator, solver):
    def reset(u, p, t):
        u.age, u.y = 0.0, 0.0

    problem = jk.JumpProblem(
        [jk.Jump(lambda u, p, t: 2 * abs(u.y), reset)],
        {"age": 0.0, "y": 0.0},
        (0, 1e4),
        flow=lambda u, p, t: {"age": 1.0, "y": 1e8 * (u.age - u.y)},
    )
    solution = jk.solve(problem, aggregator, solver=solver, seed=1, max_events=4000)
    assert_law(np.diff(solution.events.time), weibull_min(2))
    assert solution.stats.ode_steps < 1000 * 4000  # Tsit5 needs 3e7 for each event.


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_slope_that_is_infinite_at_the_start_is_no_obstacle(solver):
    solution = solve(ode(lambda u, p, t: {"y": 1 - np.sqrt(u.y)}, {"y": 0.0}, 2), solver)
    root = np.sqrt(solution["y"][-1])
    assert -2 * (root + np.log(1 - root)) == pytest.approx(2, rel=1e-5)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("slope", [lambda y, t: y**2, lambda y, t: np.sqrt(1 - t)])
def test_a_blow_up_or_a_nan_names_the_time_and_the_variable(solver, slope):
    problem = ode(lambda u, p, t: {"x": u.n - u.x, "y": slope(u.y, t)}, {"x": 1.0, "y": 1.0}, 2)
    with pytest.raises(jk.IntegrationError, match="'y'") as caught:
        solve(problem, solver)
    assert caught.value.solution.t[-1] == pytest.approx(1, abs=1e-5)


def test_auto_goes_on_where_a_stable_explicit_step_would_not_move_the_clock():
    problem = jk.JumpProblem(
        [jk.Jump(1e-8, {"n": 1})],
        {"x": 0.0, "y": 0.0, "n": 0},
        (0, 1e9),
        flow=lambda u, p, t: {"x": 1e-9 * (u.n - u.x), "y": 1e12 * (u.x - u.y)},
    )
    solution = solve(problem, "auto")
    expected = -np.expm1(-1e-9 * (1e9 - solution.events.time)).sum()
    assert solution["y"][-1] == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("options", [{"stops": [60, 60.01]}, {"max_step": 0.005}])
def test_a_narrow_pulse_is_seen(solver, options):
    problem = ode(lambda u, p, t: {"y": 100.0 if 60 < t < 60.01 else 0.0}, {"y": 0.0}, 100)
    assert solve(problem, solver, saveat=100, **options)["y"][-1] == pytest.approx(1, rel=1e-4)
