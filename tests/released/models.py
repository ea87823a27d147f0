"""The models whose files are kept here.

Do not change a function: the checkpoints hold digests of their bytecode. Each is defined inside
another, so that a pickle holds its code and not its name.
"""

import collections
import fractions
import math

import numpy as np
from scipy import interpolate, sparse, special

import jumpkit as jk

TIMES = np.linspace(0, 4, 17)
PATHS = 6
SIZE = 5


def increments():
    jumps = [jk.MassActionJump("0 -> X", "k"), jk.MassActionJump("2 X -> Y", 0.3)]
    return jk.JumpProblem(
        [*jumps, jk.Jump(1.0, {"z": 0.25})], {"X": 3, "Y": 0, "z": 0.0}, (0, 4), {"k": 5}
    )


def traced():
    def reset(u, p, t):
        u.v = u.v / 2 + math.sin(t)
        u.n += 1

    jump = jk.Jump(lambda u, p, t: p.k + u.v**2, reset)
    return jk.JumpProblem(
        [jump], {"v": 1.0, "n": 0}, (0, 4), {"k": 3.0}, flow=lambda u, p, t: {"v": -u.v}
    )


def queues(affect, params=None, callbacks=()):
    """Arrivals by `affect`, and a family of departures, whose rows follow its in the journal."""
    leave = jk.JumpFamily(SIZE, lambda i, u, p, t: 0.5 * u.q[i], {"q": -1})
    u0 = {"q": np.ones(SIZE, int), "n": 0}
    return jk.JumpProblem([jk.Jump(4.0, affect), leave], u0, (0, 4), params, callbacks=callbacks)


def random_index():
    n = SIZE

    def join(u, p, t, rng):
        u.q[rng.integers(n)] += 1

    return queues(join)


def neighbours():
    graph = sparse.csr_array(np.triu(np.ones((SIZE, SIZE)), 1) + np.eye(SIZE, k=-2))
    starts, targets = graph.indptr, graph.indices

    def spread(i, u, p, t):
        u.x[i] = 0.0
        for edge in range(starts[i], starts[i + 1]):
            u.x[targets[edge]] += 0.5

    family = jk.JumpFamily(SIZE, lambda i, u, p, t: 1 + u.x[i], spread)
    return jk.JumpProblem([family], {"x": np.zeros(SIZE)}, (0, 4))


def asserting():
    def join(u, p, t):
        assert u.n >= 0
        u.n += 1
        u.q[0] += 2

    return queues(join)


def index_in_params():
    def join(u, p, t):
        u.q[p.where] += 1

    return queues(join, {"where": 3})


def in_python():
    def join(u, p, t):
        u.q[int(abs(special.j0(t)) * SIZE)] += 1
        u.n += 1

    return queues(join)


def callback():
    def dose(u, p, t):
        u.q[int(u.n) % SIZE] += 3

    return queues({"n": 1}, callbacks=[jk.At([1, 2, 3], dose)])


def hawkes():
    weights = [[0.0, 0.4, 0.0], [0.3, 0.0, 0.2], [0.0, 0.5, 0.1]]
    return jk.Hawkes(1.5, weights, jk.kernels.Exponential(2.0), (0, 4))


def objects(level=2.0):
    """Release 0.1 copied `Season` and the containers."""

    class Cycle:
        def shape(self, t):
            return 1 + math.sin(t) ** 2

    class Season(Cycle):
        def __init__(self, height):
            self.height = height

        @property
        def peak(self):
            return 2 * self.height

        def __call__(self, u, p, t):
            return self.peak * self.shape(t) * table["a"][0] * counts["b"] * len(tags)

    table, counts, tags = {"a": [0.5, 1]}, collections.Counter("abb"), {"x"}
    return jk.JumpProblem([jk.Jump(Season(level), {"n": 1})], {"n": 0}, (0, 4))


def unread(level=2):
    """Release 0.1 neither copied these objects nor digested their state."""
    share, curve = fractions.Fraction(level, 3), interpolate.CubicSpline([0, 2, 4], [1, 2, 1])
    jump = jk.Jump(lambda u, p, t: float(share) * float(curve(t)), {"n": 1}, upper=10.0)
    return jk.JumpProblem([jump], {"n": 0}, (0, 4))


SOLUTIONS = {
    "increments": (increments, "auto"),
    "traced": (traced, "auto"),
    "random_index": (random_index, "auto"),
    "neighbours": (neighbours, "auto"),
    "asserting": (asserting, "auto"),
    "index_in_params": (index_in_params, "auto"),
    "in_python": (in_python, "auto"),
    "callback": (callback, "auto"),
    "hawkes": (hawkes, "coevolve"),
}
PROBLEMS = {each.__name__: each for each in (increments, traced, neighbours, hawkes, objects)}
CHECKPOINTS = {
    "increments": (increments, "auto"),
    "traced": (traced, "auto"),
    "objects": (objects, "coevolve"),
    "unread": (unread, "coevolve"),
    "hawkes": (hawkes, "auto"),
    "hawkes_coevolve": (hawkes, "coevolve"),
}
