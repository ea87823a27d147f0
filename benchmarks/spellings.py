"""One model in many spellings, a network of a million nodes, and a rate that runs as Python."""

import bisect
import math
import random
import subprocess
import sys
import warnings

import networkx as nx
import numpy as np
import pandas as pd
from harness import Row, race, show
from scipy import interpolate

import jumpkit as jk

NODES = 2000
GRAPH = nx.gnm_random_graph(NODES, 3 * NODES, seed=1)
SPARSE = nx.to_scipy_sparse_array(GRAPH, format="csr", dtype=float)
DENSE, LISTS = SPARSE.toarray(), [list(GRAPH[i]) for i in range(NODES)]
STARTS, OTHERS = SPARSE.indptr, SPARSE.indices

HOURS = np.arange(8761.0)
LEVELS = 20 + 10 * np.sin(HOURS / 4) * np.random.default_rng(1).random(len(HOURS))
LISTED, BY_HOUR, SERIES = LEVELS.tolist(), dict(enumerate(LEVELS)), pd.Series(LEVELS)
KNOTS = HOURS.tolist()
STEPS = interpolate.interp1d(HOURS, LEVELS, "previous")
LINES = interpolate.interp1d(HOURS, LEVELS)
SPLINE = interpolate.make_interp_spline(HOURS, LEVELS, 1)


def counted(i, u, p):
    total = 0
    for j in LISTS[i]:
        if u.x[j] == 1:
            total += 1
    return total


INFECTED_NEIGHBOURS = {
    "CSR slice": lambda i, u, p: u.x[OTHERS[STARTS[i] : STARTS[i + 1]]].sum(),
    "CSR in params": lambda i, u, p: u.x[p.others[p.starts[i] : p.starts[i + 1]]].sum(),
    "loop over lists": counted,
    "NetworkX": lambda i, u, p: sum(u.x[j] for j in GRAPH.neighbors(i)),
    "sparse row": lambda i, u, p: SPARSE[i] @ u.x,
    "sparse product": lambda i, u, p: (SPARSE @ u.x)[i],
    "dense row": lambda i, u, p: DENSE[i] @ (u.x == 1),
}
HOURLY = {
    "array": lambda u, p, t: LEVELS[int(t)],
    "params": lambda u, p, t: p.levels[int(t)],
    "list": lambda u, p, t: LISTED[math.floor(t)],
    "dict": lambda u, p, t: BY_HOUR[int(t)],
    "pandas": lambda u, p, t: SERIES.loc[int(t)],
    "searchsorted": lambda u, p, t: LEVELS[np.searchsorted(HOURS, t, "right") - 1],
    "bisect": lambda u, p, t: LISTED[bisect.bisect(KNOTS, t) - 1],
    "interp1d": lambda u, p, t: STEPS(t),
}
INTERPOLATED = {
    "np.interp": lambda u, p, t: np.interp(t, HOURS, LEVELS),
    "params": lambda u, p, t: np.interp(t, p.hours, p.levels),
    "interp1d": lambda u, p, t: LINES(t),
    "B-spline": lambda u, p, t: SPLINE(t),
    "by hand": lambda u, p, t: LEVELS[int(t)] * (1 - t % 1) + LEVELS[int(t) + 1] * (t % 1),
}

MILLION = """
import time
import numpy as np, jumpkit as jk
from scipy import sparse

n = 10**6
a, b = np.random.default_rng(1).integers(n, size=(2, 3 * n))
graph = sparse.csr_array((np.ones(6 * n, bool), (np.append(a, b), np.append(b, a))), (n, n))
start, other = graph.indptr, graph.indices

def rate(i, u, p, t):
    return 1.0 if u.x[i] == 1 else p.beta * u.x[other[start[i] : start[i + 1]]].sum()

def flip(i, u, p, t):
    u.x[i] = 1 - u.x[i]

began = time.perf_counter()
x = np.arange(n) % 5 == 0
problem = jk.JumpProblem([jk.JumpFamily(n, rate, flip)], {"x": x}, (0, 5), {"beta": 0.4})
jk.solve(problem, seed=1, saveat=[5], max_events=1)
peak = next(line for line in open("/proc/self/status") if "VmHWM" in line).split()[1]
print(time.perf_counter() - began, int(peak) / 1024)
"""


def contender(problem):
    return lambda seed: jk.solve(problem, seed=seed, saveat=[problem.tspan[1]]).stats.events


def epidemic(neighbours):
    def rate(i, u, p, t):
        return 1.0 if u.x[i] == 1 else p.beta * neighbours(i, u, p)

    def flip(i, u, p, t):
        u.x[i] = 1 - u.x[i]

    params = {"beta": 0.4, "starts": STARTS, "others": OTHERS}
    start = {"x": np.arange(NODES) % 5 == 0}
    return jk.JumpProblem([jk.JumpFamily(NODES, rate, flip)], start, (0, 50), params)


def arrivals(rate):
    params = {"hours": HOURS, "levels": LEVELS}
    return jk.JumpProblem([jk.Jump(rate, {"n": 1})], {"n": 0}, (0, 8760), params)


def spread(model, build, spellings):
    timings = race(*(contender(build(each)) for each in spellings.values()))
    costs = {name: 1e9 * s / n for name, (s, n) in zip(spellings, timings, strict=True)}
    best, worst = min(costs, key=costs.get), max(costs, key=costs.get)
    note = f"{len(costs)} spellings: {best} {costs[best]:.0f} ns, {worst} {costs[worst]:.0f} ns"
    return Row(f"{model}: slowest spelling over fastest", costs[worst] / costs[best], 3, True, note)


def death_rate(n, mu):
    try:  # Neither the tracer nor Numba takes a function that catches exceptions.
        return mu * n
    except TypeError:
        return 0.0


def gillespie(seed, end=1000.0):
    rng, t, n, events = random.Random(seed), 0.0, 0, 0
    while True:
        total = 50.0 + death_rate(n, 1.0)
        t += rng.expovariate(total)
        if t > end:
            return events
        n += 1 if rng.random() * total < 50.0 else -1
        events += 1


def rows():
    yield spread("epidemic on a graph", epidemic, INFECTED_NEIGHBOURS)
    yield spread("hourly table", arrivals, HOURLY)
    yield spread("interpolated table", arrivals, INTERPOLATED)

    warnings.simplefilter("ignore", jk.SlowFunctionWarning)
    jumps = [jk.Jump(50.0, {"n": 1}), jk.Jump(lambda u, p, t: death_rate(u.n, p.mu), {"n": -1})]
    ours = contender(jk.JumpProblem(jumps, {"n": 0}, (0, 1000), {"mu": 1.0}))
    mine, plain = (1e9 * seconds / events for seconds, events in race(ours, gillespie))
    note = f"{mine:.0f} and {plain:.0f} ns an event"
    yield Row("a rate that runs as Python, over a Python loop", mine / plain, 5, True, note)

    done = subprocess.run([sys.executable, "-c", MILLION], capture_output=True, check=True)
    seconds, megabytes = map(float, done.stdout.split())
    yield Row("epidemic on a million nodes: seconds until ready", seconds, 10, True)
    yield Row("epidemic on a million nodes: peak MB", megabytes, 2000, True)


if __name__ == "__main__":
    show(rows())
