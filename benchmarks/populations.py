"""Everyday models whose parts are coupled by a chain, a mean, a matrix or a random partner."""

import heapq

import numba
import numpy as np

import jumpkit as jk

SIZE = 2000
TARGETS = (np.arange(SIZE)[:, None] + np.random.default_rng(1).integers(1, SIZE, (SIZE, 8))) % SIZE


def solving(problem):
    return lambda seed: jk.solve(problem, seed=seed, saveat=problem.tspan[1:]).stats.events


@numba.njit
def expression_loop(paths):
    events = 0
    for _ in range(paths):
        on, transcript, protein, t = 0, 0.0, 0.0, 0.0
        while True:
            wait = np.random.exponential(1 / (1 + on))
            t += wait
            if t > 100:
                break
            slow = np.exp(-wait)
            protein = on + (protein - on) * slow + (transcript - on) * (slow - slow**2)
            transcript = on + (transcript - on) * slow**2
            if not on or 2 * np.random.random() < 1 + protein:
                on, events = 1 - on, events + 1
    return events


def expression(paths=2000):
    jumps = [
        jk.Jump(lambda u, p, t: 1 - u.on, {"on": 1}),
        jk.Jump(lambda u, p, t: u.on * (1 + u.protein), {"on": -1}),
    ]

    def flow(u, p, t):
        return {"transcript": 2 * (u.on - u.transcript), "protein": u.transcript - u.protein}

    state = {"on": 0, "transcript": 0.0, "protein": 0.0}
    problem = jk.JumpProblem(jumps, state, (0, 100), flow=flow)
    return (
        lambda seed: jk.ensemble(problem, paths, seed=seed, saveat=[100], workers=1).stats.events,
        lambda seed: expression_loop(paths),
    )


@numba.njit(inline="always")
def bring_neuron(i, t, v, current, since):
    slow, fast = np.exp(2 * (since[i] - t)), np.exp(5 * (since[i] - t))
    v[i] = 2 + (v[i] - 2) * slow + current[i] * (slow - fast) / 3
    current[i], since[i] = current[i] * fast, t


@numba.njit
def synapses_loop(targets, end):
    v, current, since, t, spikes = np.zeros(SIZE), np.zeros(SIZE), np.zeros(SIZE), 0.0, 0
    while True:
        t += np.random.exponential(1 / (20 * SIZE))
        if t > end:
            return spikes
        i = np.random.randint(SIZE)
        bring_neuron(i, t, v, current, since)
        if 2 * np.random.random() < 1 + np.tanh(v[i] - 1.5):
            for j in targets[i]:
                bring_neuron(j, t, v, current, since)
                current[j] += 0.1
            v[i], spikes = 0.0, spikes + 1


def synapses(end=10.0):
    def spike(i, u, p, t):
        for j in TARGETS[i]:
            u.current[j] += 0.1
        u.v[i] = 0.0

    def flow(u, p, t):
        return {"v": 2 * (2 - u.v) + u.current, "current": -5 * u.current}

    family = jk.JumpFamily(SIZE, lambda i, u, p, t: 10 * (1 + np.tanh(u.v[i] - 1.5)), spike)
    state = {"v": np.zeros(SIZE), "current": np.zeros(SIZE)}
    problem = jk.JumpProblem(family, state, (0, end), flow=flow)
    return solving(problem), lambda seed: synapses_loop(TARGETS, end)


@numba.njit
def mean_field_loop(end):
    v, since, mean, t, spikes = np.zeros(SIZE), np.zeros(SIZE), 0.0, 0.0, 0
    while True:
        wait = np.random.exponential(1 / (10 * SIZE))
        t, mean = t + wait, 1 - (1 - mean) * np.exp(-wait)
        if t > end:
            return spikes
        i = np.random.randint(SIZE)
        v[i], since[i] = 1 - (1 - v[i]) * np.exp(since[i] - t), t
        if 2 * np.random.random() < 1 + np.tanh(v[i] + mean - 1):
            mean, v[i], spikes = mean - v[i] / SIZE, 0.0, spikes + 1


def mean_field(end=10.0):
    def spike(i, u, p, t):
        u.v[i] = 0.0

    def rate(i, u, p, t):
        return 5 * (1 + np.tanh(u.v[i] + u.v.mean() - 1))

    family, flow = jk.JumpFamily(SIZE, rate, spike), lambda u, p, t: {"v": 1 - u.v}
    problem = jk.JumpProblem(family, {"v": np.zeros(SIZE)}, (0, end), flow=flow)
    return solving(problem), lambda seed: mean_field_loop(end)


@numba.njit
def wear_loop(end):
    """It draws each lifetime outright, from the inverse of the cumulative hazard."""
    queue, failures = [(np.sqrt(np.random.exponential()), i) for i in range(SIZE)], 0
    heapq.heapify(queue)
    while queue[0][0] < end:
        t, i = queue[0]
        heapq.heapreplace(queue, (t + np.sqrt(np.random.exponential()), i))
        failures += 1
    return failures


def wear(end=30.0):
    def renew(i, u, p, t):
        u.age[i] = 0.0

    family = jk.JumpFamily(SIZE, lambda i, u, p, t: 2 * u.age[i], renew)
    state, flow = {"age": np.zeros(SIZE)}, lambda u, p, t: {"age": 1}
    return solving(jk.JumpProblem(family, state, (0, end), flow=flow)), lambda seed: wear_loop(end)


@numba.njit
def trade_loop(end):
    wealth, since, t, trades = np.zeros(SIZE), np.zeros(SIZE), 0.0, 0
    while True:
        t += np.random.exponential(1 / SIZE)
        if t > end:
            return trades
        i, j = np.random.randint(SIZE), np.random.randint(SIZE)
        for k in (i, j):
            wealth[k], since[k] = 1 - (1 - wealth[k]) * np.exp(since[k] - t), t
        paid = np.random.random() * wealth[i]
        wealth[i] -= paid
        wealth[j] += paid
        trades += 1


def trade(end=50.0):
    def pay(i, u, p, t, rng):
        paid = rng.random() * u.wealth[i]
        u.wealth[i] -= paid
        u.wealth[rng.integers(SIZE)] += paid

    state, flow = {"wealth": np.zeros(SIZE)}, lambda u, p, t: {"wealth": 1 - u.wealth}
    problem = jk.JumpProblem(jk.JumpFamily(SIZE, 1.0, pay), state, (0, end), flow=flow)
    return solving(problem), lambda seed: trade_loop(end)


@numba.njit
def towns_loop(columns, end):
    """The direct method, with the forces of infection kept by increments and the season thinned."""
    ill, t, events = np.full(len(columns), 50.0), 0.0, 0
    force = 50.0 * columns.sum(axis=0)
    while True:
        total = 0.0
        for i in range(len(ill)):
            total += 1.3 * (500 - ill[i]) * force[i] + ill[i]
        t += np.random.exponential(1 / total)
        if t > end:
            return events
        level = np.random.random() * total
        for i in range(len(ill)):
            catching = (500 - ill[i]) * force[i]
            if level < 1.3 * catching + ill[i]:
                break
            level -= 1.3 * catching + ill[i]
        if level < ill[i] + catching * (1 + 0.3 * np.cos(t)):
            change = -1.0 if level < ill[i] else 1.0
            ill[i], events = ill[i] + change, events + 1
            for j in range(len(ill)):
                force[j] += change * columns[i, j]


def towns(size=100, end=4.0):
    contacts = np.random.default_rng(1).random((size, size)) * 0.006 / size

    def infection(i, u, p, t):
        return (1 + 0.3 * np.cos(t)) * (500 - u.ill[i]) * (p.contacts @ u.ill)[i]

    jumps = [
        jk.JumpFamily(size, infection, {"ill": 1}),
        jk.JumpFamily(size, lambda i, u, p, t: u.ill[i], {"ill": -1}),
    ]
    problem = jk.JumpProblem(jumps, {"ill": np.full(size, 50)}, (0, end), {"contacts": contacts})
    return solving(problem), lambda seed: towns_loop(contacts.T.copy(), end)


WORKLOADS = {
    "a transcript and its protein": (expression, 1),
    "neurons with synaptic currents": (synapses, 1),
    "neurons that read their mean": (mean_field, 1),
    "parts that wear with age": (wear, 1),
    "trade with a random partner": (trade, 1),
    "towns with a contact matrix": (towns, 1),
}
