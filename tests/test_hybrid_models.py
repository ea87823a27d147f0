"""Well-known hybrid models under the default options, each against an independent answer."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy import integrate, stats

import jumpkit as jk
from jumpkit.testing import assert_law, assert_mean, assert_same_law


def example(name):
    return runpy.run_path(str(Path(__file__).parents[1] / "examples" / f"{name}.py"))


GATES = {  # Hodgkin and Huxley's opening and closing rates, with their two removable poles.
    "n": (
        lambda v: 0.01 * (v + 55) / (1 - np.exp(-(v + 55) / 10)),
        lambda v: 0.125 * np.exp(-(v + 65) / 80),
    ),
    "m": (
        lambda v: 0.1 * (v + 40) / (1 - np.exp(-(v + 40) / 10)),
        lambda v: 4 * np.exp(-(v + 65) / 18),
    ),
    "h": (lambda v: 0.07 * np.exp(-(v + 65) / 20), lambda v: 1 / (1 + np.exp(-(v + 35) / 10))),
}


def hodgkin_huxley(potassium, sodium, flow, end):
    """All the channels start closed."""
    jumps = []

    def gate(name, closed, opened, may_open, may_close):
        alpha, beta = GATES[name]
        jumps.append(
            jk.MassActionJump(f"{closed} -> {opened}", lambda u, p, t: may_open * alpha(u.V))
        )
        jumps.append(
            jk.MassActionJump(f"{opened} -> {closed}", lambda u, p, t: may_close * beta(u.V))
        )

    for k in range(4):
        gate("n", f"K[{k}]", f"K[{k + 1}]", 4 - k, k + 1)
        gate("h", f"Na[{k}, 0]", f"Na[{k}, 1]", 1, 1)
    for k, h in np.ndindex(3, 2):
        gate("m", f"Na[{k}, {h}]", f"Na[{k + 1}, {h}]", 3 - k, k + 1)
    state = {"V": -65.0, "K": potassium * np.eye(5)[0], "Na": np.zeros((4, 2))}
    state["Na"][0, 1] = sodium
    return jk.JumpProblem(jumps, state, (0, end), flow=flow)


def gating(voltage, end):
    """The deterministic V, n, m and h."""

    def slopes(t, y):
        rates = zip(GATES.values(), y[1:], strict=True)
        return [voltage(*y), *(a(y[0]) * (1 - x) - b(y[0]) * x for (a, b), x in rates)]

    return integrate.solve_ivp(slopes, (0, end), [-65, 0, 0, 1], rtol=1e-9, dense_output=True).sol


def test_channels_under_a_voltage_ramp_are_binomial():
    problem = hodgkin_huxley(30, 60, lambda u, p, t: {"V": 25.0}, 3)
    runs, (_, n, m, h) = jk.ensemble(problem, 1000, seed=1), gating(lambda *_: 25.0, 3)(3)
    assert_law(runs["K"][:, -1, 4], stats.binom(30, n**4))
    assert_law(runs["Na"][:, -1, 3, 1], stats.binom(60, m**3 * h))


def test_a_large_patch_spikes_as_the_equations_do():
    def current(v, potassium, sodium):
        return 10 - 36 * potassium * (v + 77) - 120 * sodium * (v - 50) - 0.3 * (v + 54.4)

    def flow(u, p, t):
        return {"V": current(u.V, u.K[4] / 3000, u.Na[3, 1] / 10_000)}

    runs = jk.ensemble(hodgkin_huxley(3000, 10_000, flow, 5), 8, seed=1, saveat=0.002)
    exact = gating(lambda v, n, m, h: current(v, n**4, m**3 * h), 5)(runs.t)[0]
    assert_mean(runs.t[runs["V"].argmax(axis=1)], runs.t[exact.argmax()])
    assert runs["V"].max(axis=1) == pytest.approx(exact.max(), abs=1)


def test_repeated_doses_with_adverse_events():
    def hazard(c):
        return 0.02 * c**1.5 / (3**1.5 + c**1.5)

    def level(t):
        since = np.maximum(t - doses, 0)
        return (100 * 1.2 / 30 / 1.05 * (np.exp(-0.15 * since) - np.exp(-1.2 * since))).sum()

    doses = np.arange(0, 168, 12)
    problem = jk.JumpProblem(
        [jk.Jump(lambda u, p, t: hazard(u.central / p.V), {"events": 1})],
        {"gut": 0.0, "central": 0.0, "events": 0},
        (0, 24 * 60),
        {"ka": 1.2, "CL": 4.5, "V": 30, "ke": jk.Derived(lambda p: p.CL / p.V), "doses": doses},
        flow=lambda u, p, t: {"gut": -p.ka * u.gut, "central": p.ka * u.gut - p.ke * u.central},
        callbacks=[jk.At("doses", {"gut": 100})],
    )
    mean = integrate.quad(lambda t: hazard(level(t)), 0, 400, points=doses, limit=300)[0]
    assert_law(jk.ensemble(problem, 1000, seed=1)["events"][:, -1], stats.poisson(mean))


def test_integrate_and_fire_neurons_against_an_event_driven_loop():
    model, rng = example("integrate_and_fire"), np.random.default_rng(1)
    problem = model["network"].replace(tspan=(0, 100))

    def by_hand():
        v, t, spikes = problem.u0["v"].copy(), 0.0, 0
        while True:
            wait, rise = rng.exponential(1 / (0.05 * 40)), 20 * np.log((1.05 - v.max()) / 0.05)
            t += min(wait, rise)
            if t > 100:
                return spikes
            v = 1.05 + (v - 1.05) * np.exp(-min(wait, rise) / 20)
            v[rng.integers(40)] += 0.1 * (wait < rise)
            while (over := np.flatnonzero(v >= 1 - 1e-12)).size:
                v += model["WEIGHTS"][:, over[0]]
                v[over[0]], spikes = 0.0, spikes + 1

    found = jk.ensemble(problem, 200, seed=1)["spikes"][:, -1].sum(axis=1)
    assert_same_law(found, np.array([by_hand() for _ in range(200)]))


def test_dividing_cells_against_a_branching_loop():
    def descendants(size, left):
        age = np.log1p(4 * rng.exponential() / (0.5 * size**4)) / 4
        if age > left:
            return 1
        share = rng.beta(20, 20)
        return sum(descendants(x * size * np.exp(age), left - age) for x in (share, 1 - share))

    rng, runs = (
        np.random.default_rng(1),
        jk.ensemble(example("dividing_cells")["colony"], 500, seed=1),
    )
    assert runs["size"][:, -1].sum(axis=1) == pytest.approx(np.exp(3), rel=1e-6)
    assert_same_law(runs["cells"][:, -1], np.array([descendants(1.0, 3.0) for _ in range(1000)]))


def test_the_zig_zag_process_samples_its_target():
    covariance = np.array([[1.0, 0.7], [0.7, 2.0]])
    precision = np.linalg.inv(covariance)

    def flip(i, u, p, t):
        u.v[i] = -u.v[i]

    flips = jk.JumpFamily(2, lambda i, u, p, t: max(0, u.v[i] * (precision @ u.x)[i]), flip)
    state = {"x": [0.0, 0.0], "v": [1, 1]}
    problem = jk.JumpProblem(flips, state, (0, 200_000), flow=lambda u, p, t: {"x": u.v})
    x = jk.solve(problem, seed=1, saveat=40)["x"][1:]
    for weights in np.array([[1, 0], [0, 1], [1, -1]]):
        assert_law(x @ weights, stats.norm(0, np.sqrt(weights @ covariance @ weights)))
