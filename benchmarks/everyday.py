"""Ordinary models with nothing declared, each beside a Numba loop written for it alone."""

from pathlib import Path

import numba
import numpy as np
import populations
from harness import Row, peak_megabytes, race, show
from populations import solving

import jumpkit as jk

PATHS = 2000


@numba.njit
def predation_loop(births, cull):
    events = 0
    for birth in births:
        prey, hunters, t, culled = 100, 100, 0.0, cull < 0
        while prey + hunters:
            grow, hunt, die = birth * prey, 0.01 * prey * hunters, 1.0 * hunters
            t += np.random.exponential(1 / (grow + hunt + die))
            if t > cull and not culled:
                hunters, t, culled = hunters // 2, cull, True
                continue
            if t > 4:
                break
            level, events = np.random.random() * (grow + hunt + die), events + 1
            if level < grow:
                prey += 1
            elif level < grow + hunt:
                prey, hunters = prey - 1, hunters + 1
            else:
                hunters -= 1
    return events


def predation(swept=False, cull=-1.0):
    def halve(u, p, t):
        u.H //= 2

    equations = {"P -> 2 P": "birth", "P + H -> 2 H": 0.01, "H -> 0": 1.0}
    jumps = [jk.MassActionJump(*each) for each in equations.items()]
    callbacks = [jk.At(cull, halve)] * (cull > 0)
    problem = jk.JumpProblem(
        jumps, {"P": 100, "H": 100}, (0, 4), {"birth": 1.0}, callbacks=callbacks
    )
    births = np.linspace(1 - 0.1 * swept, 1 + 0.1 * swept, PATHS)
    options = {"saveat": [4], "workers": 1, "sweep": {"birth": births} if swept else None}
    return (
        lambda seed: jk.ensemble(problem, PATHS, seed=seed, **options).stats.events,
        lambda seed: predation_loop(births, cull),
    )


@numba.njit
def calls_loop(paths):
    """Callers come in a daily wave, and are served by eight agents."""
    events = 0
    for _ in range(paths):
        waiting, t = 0, 0.0
        while True:
            service = 3.0 * min(waiting, 8)
            t += np.random.exponential(1 / (36 + service))
            if t > 48:
                break
            level = np.random.random() * (36 + service)
            if level < service:
                waiting, events = waiting - 1, events + 1
            elif level - service < 20 - 16 * np.cos(t * np.pi / 12):
                waiting, events = waiting + 1, events + 1
    return events


def calls():
    jumps = [
        jk.Jump(lambda u, p, t: 20 - 16 * np.cos(t * np.pi / 12), {"waiting": 1}),
        jk.Jump(lambda u, p, t: 3 * min(u.waiting, 8), {"waiting": -1}),
    ]
    return in_ensemble(jk.JumpProblem(jumps, {"waiting": 0}, (0, 48))), lambda seed: calls_loop(
        PATHS
    )


@numba.njit
def stress_loop(paths):
    """Stress relaxes to 3 between quakes, each of which halves it."""
    events = 0
    for _ in range(paths):
        stress, t = 0.0, 0.0
        while True:
            wait = np.random.exponential(1 / 3)
            t += wait
            if t > 200:
                break
            stress = 3 - (3 - stress) * np.exp(-wait)
            if 3 * np.random.random() < stress:
                stress, events = stress / 2, events + 1
    return events


def stress():
    def release(u, p, t):
        u.stress /= 2

    quake, flow = (
        jk.Jump(lambda u, p, t: u.stress, release),
        lambda u, p, t: {"stress": 3 - u.stress},
    )
    problem = jk.JumpProblem(quake, {"stress": 0.0}, (0, 200), flow=flow)
    return in_ensemble(problem), lambda seed: stress_loop(PATHS)


@numba.njit
def escape_loop(targets, end):
    size = len(targets)
    v, since, t, spikes = np.zeros(size), np.zeros(size), 0.0, 0
    while True:
        t += np.random.exponential(1 / (20 * size))
        if t > end:
            return spikes
        i = np.random.randint(size)
        v[i], since[i] = 2 - (2 - v[i]) * np.exp(2 * (since[i] - t)), t
        if 2 * np.random.random() < 1 + np.tanh(v[i] - 1.5):
            for j in targets[i]:
                v[j], since[j] = 2.02 - (2 - v[j]) * np.exp(2 * (since[j] - t)), t
            v[i], spikes = 0.0, spikes + 1


def escape_neurons(size, end):
    targets = (
        np.arange(size)[:, None] + np.random.default_rng(1).integers(1, size, (size, 8))
    ) % size

    def spike(i, u, p, t):
        for j in targets[i]:
            u.v[j] += 0.02
        u.v[i] = 0.0

    family = jk.JumpFamily(size, lambda i, u, p, t: 10 * (1 + np.tanh(u.v[i] - 1.5)), spike)
    flow = lambda u, p, t: {"v": 2 * (2 - u.v)}  # noqa: E731
    problem = jk.JumpProblem(family, {"v": np.zeros(size)}, (0, end), flow=flow)
    return solving(problem), lambda seed: escape_loop(targets, end)


@numba.njit
def threshold_loop(size, end):
    v, since, t, inputs = np.zeros(size), np.zeros(size), 0.0, 0
    while True:
        t += np.random.exponential(1 / (20 * size))
        if t > end:
            return inputs
        i, inputs = np.random.randint(size), inputs + 1
        v[i], since[i] = v[i] * np.exp(since[i] - t) + 0.07, t
        if v[i] >= 1:
            v[i] = 0.0


def threshold_neurons(size, end):
    def reset(i, u, p, t):
        u.v[i] = 0.0

    problem = jk.JumpProblem(
        jk.JumpFamily(size, 20.0, {"v": 0.07}),
        {"v": np.zeros(size)},
        (0, end),
        flow=lambda u, p, t: {"v": -u.v},
        callbacks=jk.When(lambda i, u, p, t: u.v[i] >= 1, reset, size=size),
    )
    return solving(problem), lambda seed: threshold_loop(size, end)


@numba.njit
def crowding_loop(size, end):
    """Each individual carries the number of its colony."""
    colonies, total, t, events = np.arange(20 * size) % size, 10 * size, 0.0, 0
    while True:
        deaths = total / (10 * size)
        t += np.random.exponential(1 / (total * (1 + deaths)))
        if t > end:
            return events
        k, events = np.random.randint(total), events + 1
        if np.random.random() * (1 + deaths) < 1:
            colonies[total], total = colonies[k], total + 1
        else:
            colonies[k], total = colonies[total - 1], total - 1


def crowding(size=500, end=5.0):
    jumps = [
        jk.JumpFamily(size, lambda i, u, p, t: u.x[i], {"x": 1}),
        jk.JumpFamily(size, lambda i, u, p, t: u.x[i] * u.x.mean() / 10, {"x": -1}),
    ]
    problem = jk.JumpProblem(jumps, {"x": np.full(size, 10)}, (0, end))
    return solving(problem), lambda seed: crowding_loop(size, end)


def excitable_cells(size, end):
    """FitzHugh and Nagumo's two equations for each cell, with random kicks and a noisy output."""

    def flow(u, p, t):
        return {"v": u.v - u.v**3 / 3 - u.w, "w": 0.08 * (u.v + 0.7 - 0.8 * u.w)}

    jumps = [
        jk.JumpFamily(size, 2.0, {"v": 0.2}),
        jk.JumpFamily(size, lambda i, u, p, t: np.exp(u.v[i]), {"released": 1}),
    ]
    state = {"v": np.full(size, -1.0), "w": np.zeros(size), "released": np.zeros(size)}
    return solving(jk.JumpProblem(jumps, state, (0, end), flow=flow))


def in_ensemble(problem):
    options = {"saveat": problem.tspan[1:], "workers": 1}
    return lambda seed: jk.ensemble(problem, PATHS, seed=seed, **options).stats.events


WORKLOADS = {
    "predation, in lanes": (predation, 6),
    "predation, swept": (lambda: predation(swept=True), 6),
    "predation, with a cull": (lambda: predation(cull=2.0), 6),
    "calls in a daily wave": (calls, 3),
    "stress that follows an ODE": (stress, 1),
    "100 escape-rate neurons": (lambda: escape_neurons(100, 100.0), 1),
    "5,000 escape-rate neurons": (lambda: escape_neurons(5000, 4.0), 1),
    "2,000 neurons with thresholds": (lambda: threshold_neurons(2000, 5.0), 1),
    "colonies that share a mean": (crowding, 1),
    **populations.WORKLOADS,
}


def rows():
    for name, (build, target) in WORKLOADS.items():
        (own, events), (loop, theirs) = race(*build(), budget=2.0)
        own, loop = 1e9 * own / events, 1e9 * loop / theirs
        note = f"{own:.0f} against {loop:.0f} ns; {events:,.0f} and {theirs:,.0f} events"
        yield Row(f"{name}: x a Numba loop", loop / own, target, note=note)
    (few, n), (many, m) = race(excitable_cells(100, 20.0), excitable_cells(10_000, 20.0))
    note = f"{1e9 * many / m:.0f} against {1e9 * few / n:.0f} ns"
    yield Row("nonlinear cells, per event: 10,000 against 100", many / m / (few / n), 3, True, note)
    code = f"import sys; sys.path.insert(0, {str(Path(__file__).parent)!r})\n"
    code += "import everyday; everyday.escape_neurons(100_000, 0.5)[0](1)"
    yield Row("100,000 coupled neurons: peak MB", peak_megabytes(code), 500, True)


if __name__ == "__main__":
    show(rows())
