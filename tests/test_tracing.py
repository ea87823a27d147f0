"""Ordinary Python is traced, and the machine code gives what Python gives."""

import bisect
import copy
import functools
import math
import operator
import statistics
from dataclasses import dataclass

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from scipy import interpolate, special, stats

import jumpkit as jk
from jumpkit.plugin import LOW, UNTIL, compile_problem
from tiers import after, in_python, only, rates, run, values_at, ways

N = 30
RNG = np.random.default_rng(5)
HOURLY = RNG.random(24)
LISTED, ROWS = HOURLY.tolist(), RNG.random((24, 3))
KNOTS = np.append(0, np.cumsum(RNG.random(299) / 5))
HEIGHTS = RNG.random(300)
BY_DAY = {day: day / 3 for day in range(0, 40, 2)}
SERIES = pd.Series(HEIGHTS[:40], index=np.arange(40) + 2000)
FRAME = pd.DataFrame({"a": HEIGHTS[:40], "b": HEIGHTS[40:80], "name": list("xy" * 20)})
BANDS = pd.Series([1.0, 2.0, 3.0], pd.IntervalIndex.from_breaks([0, 4, 9, 40], closed="left"))

GRAPH = nx.barabasi_albert_graph(N - 1, 4, seed=1)
GRAPH.add_node(N - 1)
for _a, _b in GRAPH.edges:
    GRAPH.edges[_a, _b]["weight"] = 1 + (_a + _b) % 3
nx.set_node_attributes(GRAPH, dict(enumerate(HEIGHTS[:N])), "age")
CSR = nx.to_scipy_sparse_array(GRAPH, format="csr").astype(float)
MATRIX, DENSE = scipy.sparse.csr_matrix(CSR), CSR.toarray()
LISTS = [list(GRAPH[k]) for k in range(N)]
ARRAYS = [np.array(row, int) for row in LISTS]
WEIGHTS = [DENSE[k, row] for k, row in enumerate(ARRAYS)]
SETS = {k: set(row) for k, row in enumerate(LISTS)}

PARAMS = {
    "beta": 0.4,
    "n": 3,
    "on": True,
    "mask": np.arange(N) % 3 == 0,
    "hourly": HOURLY,
    "rows": ROWS,
    "knots": KNOTS,
    "heights": HEIGHTS,
    "spline": interpolate.CubicSpline(KNOTS, HEIGHTS),
    "ring": (np.arange(N) + 1) % N,
    "starts": CSR.indptr,
    "others": CSR.indices,
    "dense": DENSE,
    "csr": CSR,
    "graph": GRAPH,
    "lists": LISTS,
    "named": {"low": 1.0, "high": 3.0},
}
STATES = [
    {
        "k": k,
        "v": v,
        "x": RNG.integers(0, 3, N),
        "y": RNG.normal(size=5),
        "m": RNG.normal(size=(3, 4)),
    }
    for k, v in ((1, 0.3), (0, -1.2), (2, 2.5), (4, 0.0))
]
TIMES = (0.0, 3.7, 11.0, 28.31)


def case(name, function):
    return pytest.param(function, id=name)


def cases(**functions):
    return [pytest.param(function, id=name) for name, function in functions.items()]


@dataclass
class Agent:
    weight: float

    def rate(self, x):
        return self.weight * math.exp(x)


AGENTS = [Agent(w) for w in HEIGHTS[:N]]
OF_A_KIND = {
    kind: interpolate.interp1d(KNOTS, HEIGHTS, kind)
    for kind in ("linear", "previous", "next", "nearest", "nearest-up", "zero", "cubic")
}
CURVES = {
    **OF_A_KIND,
    "filled": interpolate.interp1d(
        KNOTS[9:50], HEIGHTS[9:50], bounds_error=False, fill_value=(1, 2)
    ),
    "endless": interpolate.interp1d(KNOTS[9:50], HEIGHTS[9:50], fill_value="extrapolate"),
    "CubicSpline": interpolate.CubicSpline(KNOTS[9:50], HEIGHTS[9:50]),
    "periodic": interpolate.CubicSpline([0, 1, 3, 5], [1, 2, 0, 1], bc_type="periodic"),
    "Pchip": interpolate.PchipInterpolator(KNOTS, HEIGHTS),
    "Akima": interpolate.Akima1DInterpolator(KNOTS, HEIGHTS),
    "BSpline": interpolate.make_interp_spline(KNOTS, HEIGHTS, 2),
    "Univariate": interpolate.UnivariateSpline(KNOTS[:90], HEIGHTS[:90], s=3, ext=3),
}
LAWS = {
    **{name: getattr(stats, name)(9, 4) for name in ("norm", "logistic", "cauchy", "laplace")},
    **{name: getattr(stats, name)(2, 9) for name in ("uniform", "expon", "rayleigh", "halfnorm")},
    **{
        name: getattr(stats, name)(2, loc=1, scale=7)
        for name in (
            "gamma",
            "erlang",
            "chi2",
            "lognorm",
            "weibull_min",
            "t",
            "lomax",
            "pareto",
            "fisk",
            "gompertz",
        )
    },
    "gumbel": stats.gumbel_r(3, 5),
    "beta": stats.beta(2, 3, scale=20),
}


def first_positive(u, p, t):
    for value in u.y:
        if value > 0:
            return value
    return 7.0


def with_break(u, p, t):
    total = 0.0
    for k, value in enumerate(u.y):
        if value < -1:
            break
        if value < 0:
            continue
        total += k * value
    else:
        total += 100
    return total


def searching(u, p, t):
    k = 0
    while k < 5 and t > 6 * k:
        k += 1
    return HOURLY[k]


def asserting(u, p, t):
    assert u.k < 3, f"too many: {u.k}"
    if not 0 <= u.v < 2:
        raise ValueError(f"bad {u.v}")
    return u.v


def no_else(u, p, t):
    if u.k == 0:
        return 1.0
    elif u.k in (1, 2, 4):
        return 2.0


def local_array(u, p, t):
    work = np.zeros(4)
    tail = work[2:]
    work[int(u.k) % 4] += u.v
    if t > 5:
        tail += 1
    return work @ [1, 2, 3, 4]


def local_containers(u, p, t):
    kept, named = [], {"a": 1.0}
    for value in u.y:
        if value > 0:
            kept.append(value)
            named["a"] += 1
    first, *rest = 1, u.v, t
    return sum(kept) + len(kept) + named["a"] + (max(kept) if kept else first) + rest[1]


def closure(u, p, t):
    total = 0.0

    def add(x, factor=2.0):
        nonlocal total
        if x > 0:
            total += factor * x

    add(u.v)
    add(u.y[0], factor=3)
    return total


def matching(u, p, t):
    match int(u.k):
        case 0:
            return 1.0
        case 1 | 2:
            return t
        case _:
            return 3.0


def quietly(u, p, t):
    with np.errstate(divide="ignore"):
        return np.exp(-1 / u.k)


def optional(x):
    return None if x < 0 else x


RATES = cases(
    table=lambda u, p, t: HOURLY[int(t) % 24],
    table_in_params=lambda u, p, t: p.hourly[int(t) % 24],
    table_overrun=lambda u, p, t: HOURLY[int(t)],
    table_from_the_end=lambda u, p, t: HOURLY[-1 - int(u.k)],
    list=lambda u, p, t: LISTED[math.floor(t) % len(LISTED)],
    literal=lambda u, p, t: (0.5, u.v, 2.0)[min(int(u.k), 2)],
    by_truth=lambda u, p, t: [1.0, 5.0][int(t > 5)],
    column=lambda u, p, t: ROWS[int(t // 2), 1] + ROWS[int(u.k)][2] + p.rows[int(t // 2), 2],
    row=lambda u, p, t: ROWS[int(t) % 24] @ u.m[:, 0] ** 2,
    nested_lists=lambda u, p, t: [[1, 2], [3, 4, 5]][int(u.k) % 2][int(t) % 2],
    state_by_state=lambda u, p, t: u.x[int(u.k)] + u.m[int(u.k) % 3, int(t) % 4],
    dict=lambda u, p, t: BY_DAY[2 * int(t / 2)],
    dict_miss=lambda u, p, t: BY_DAY[int(t)],
    dict_get=lambda u, p, t: BY_DAY.get(int(t), 9.0) + BY_DAY.get(u.k, u.v),
    dict_of_pairs=lambda u, p, t: {(0, 0): 1.0, (1, 0): 2.0, (0, 1): 3.0}.get(
        (u.k, int(t > 5)), 0.5
    ),
    dict_by_name=lambda u, p, t: p.named["high" if u.k > 1 else "low"],
    membership=lambda u, p, t: (
        (int(t) % 7 in (3, 4)) + 2.0 * (u.k in {0, 4}) + 4.0 * (int(t) in BY_DAY)
    ),
    interp=lambda u, p, t: np.interp(t, KNOTS, HEIGHTS) + np.interp(u.v, [0, 1], [2, 3], -1, 7),
    interp_in_params=lambda u, p, t: np.interp(t, p.knots, p.heights),
    interp_periodic=lambda u, p, t: np.interp(t, [1, 3, 4], [1, 5, 2], period=7),
    interp_of_state=lambda u, p, t: (
        np.interp(u.y, KNOTS, HEIGHTS).sum() + np.interp(t, 5.0 * np.arange(5), u.y)
    ),
    searchsorted=lambda u, p, t: (
        HEIGHTS[np.searchsorted(KNOTS, t, side="right") - 1] + KNOTS.searchsorted(t)
    ),
    search_in_params=lambda u, p, t: p.heights[np.searchsorted(p.knots, t)],
    bisect=lambda u, p, t: (
        LISTED[bisect.bisect([0, 3.7, 11, 20, 25], t)] + np.digitize(t, [30, 11, 2])
    ),
    spline_in_params=lambda u, p, t: float(p.spline(t)) + p.spline(t, 1),
    series=lambda u, p, t: (
        SERIES[2000 + int(t)] + SERIES.loc[2000 + int(u.k)] + SERIES.iloc[int(t)]
    ),
    series_get=lambda u, p, t: SERIES.get(1990 + int(t), 5.0) + SERIES.asof(2000 + t),
    frame=lambda u, p, t: (
        FRAME.loc[int(t), "a"] + FRAME.b[int(t)] + FRAME.iat[int(t), 1] + FRAME["a"].values[int(t)]
    ),
    frame_column=lambda u, p, t: FRAME.loc[int(t), "a" if u.k > 1 else "b" if t > 5 else "a"],
    frame_row=lambda u, p, t: FRAME.iloc[int(t)]["b"] * (FRAME.name[int(u.k)] == "x"),
    bands=lambda u, p, t: BANDS[t],
    special=lambda u, p, t: (
        special.gammaln(t + 1) + special.expit(u.v) + special.gammainc(2, t) + special.i0(u.v)
    ),
    more_special=lambda u, p, t: (
        special.comb(u.k + 3, 2)
        + special.factorial(u.k)
        + special.beta(t + 1, 2)
        + special.xlogy(u.k, t + 1)
        + special.erfinv(t / 40)
        + special.digamma(t + 1)
    ),
    math=lambda u, p, t: (
        math.gamma(t / 9 + 1)
        + math.factorial(int(u.k))
        + math.comb(5, int(u.k))
        + math.atan2(u.v, t - 5)
        + math.log(t + 2, 3)
    ),
    unfrozen=lambda u, p, t: (
        stats.norm.pdf(t, u.v, scale=p.n)
        + stats.poisson.pmf(u.k, t + 1)
        + stats.binom.cdf(u.k, 7, 0.3)
        + stats.nbinom.sf(u.k, 2, 0.3)
        + stats.geom.pmf(u.k, 0.2)
    ),
    pulses=lambda u, p, t: sum(10.0 for s in KNOTS[:60] if s < t < s + 0.1),
    first_positive=first_positive,
    with_break=with_break,
    searching=searching,
    asserting=asserting,
    no_else=no_else,
    local_array=local_array,
    local_containers=local_containers,
    closure=closure,
    matching=matching,
    quietly=quietly,
    optional=lambda u, p, t: 1.0 if optional(u.v) is None else optional(u.v) + 2,
    logic=lambda u, p, t: (u.k and t) or (u.v > 0 and not t < 4) or 0.5,
    any_all=lambda u, p, t: any(v > 1 for v in u.y) + 2.0 * all(u.y < 2) + np.any(u.y[4:]) * 4.0,
    next=lambda u, p, t: next((r for s, r in zip((2, 5, 20), (1, 2, 3), strict=True) if t < s), 9),
    functional=lambda u, p, t: functools.reduce(
        operator.add, map(math.exp, filter(lambda v: v < 1, u.y)), 0
    ),
    by_key=lambda u, p, t: (
        min(range(5), key=lambda k: u.y[k]) + max(u.y, key=abs) + statistics.mean([t, 2.0])
    ),
    sorted=lambda u, p, t: sorted([u.v, t, 1.0])[1] + np.sort(u.y)[1] + np.median(u.y),
    max_of_nan=lambda u, p, t: max(2.0, np.log(u.v)) + min(1.0, np.sqrt(u.v)),
    masks=lambda u, p, t: (
        u.y[u.y > 0].sum() + u.x[p.mask].sum() + len(u.x[u.x == 1]) + np.count_nonzero(u.x)
    ),
    masks_are_boolean=lambda u, p, t: (
        np.diff(u.y > 0).sum() + ((u.y > 0) + (u.y > -1)).sum() + (u.y > 0) @ (u.y > -1)
    ),
    nonzero=lambda u, p, t: (
        np.flatnonzero(u.x).sum() + np.where(u.y > 0)[0].size + u.y.argmax() + np.argmin(u.m)
    ),
    reductions=lambda u, p, t: (
        u.m.sum(axis=0)[2] + u.m.max(1).mean() + u.y.std() + np.prod(u.y) + np.cumsum(u.y)[3]
    ),
    rearranged=lambda u, p, t: (
        u.m.T.ravel()[5]
        + np.roll(u.y, 2)[0]
        + u.y[::-1][1]
        + u.m.flat[int(u.k)]
        + np.concatenate([u.y, [t]]).dot(np.arange(6))
    ),
    fancy=lambda u, p, t: (
        u.m[[0, 2], [1, 3]].sum()
        + u.m[:, [1, 2]][1, 1]
        + u.y[u.x[:3].astype(int)].sum()
        + np.take(u.y, 7, mode="wrap")
    ),
    slices=lambda u, p, t: (
        u.y[: int(u.k)].sum()
        + sum(u.y[int(u.k) :])
        + u.x[: p.n].sum()
        + sum(LISTED[1 : 1 + int(u.k)])
    ),
    algebra=lambda u, p, t: (
        (u.m @ u.m.T)[1, 2]
        + np.linalg.norm(u.y)
        + np.outer(u.y, u.y)[1, 3]
        + np.polyval([1, 2, 3], t)
        + np.einsum("ij,ij", u.m, u.m)
    ),
    selection=lambda u, p, t: (
        np.select([t < 4, t < 12], [1, u.v], 5)
        + np.clip(u.y, 0, 1).sum()
        + np.nan_to_num(np.log(u.v), neginf=-9)
    ),
    bits=lambda u, p, t: (
        (int(t) & 5) + (int(t) >> 1) + (int(u.k) ^ 1) + round(t, 1) + divmod(t, 3)[1]
    ),
    flags=lambda u, p, t: (
        (3.0 if p.on is True else 1.0) + (type(LISTED[0]) is float) + isinstance(u.y, np.ndarray)
    ),
    range_of_parameter=lambda u, p, t: (
        sum(t**k for k in range(p.n)) + sum(k for k in range(int(u.k) % 5))
    ),
    functions_by_state=lambda u, p, t: (np.sin, math.cos, lambda x: 2 * x)[int(u.k) % 3](t),
    names_by_state=lambda u, p, t: u["v" if t > 5 else "k"],
)
RATES += [case(f"curve {k}", lambda u, p, t, f=f: f(t)) for k, f in CURVES.items()]
RATES += [
    case(f"law {k}", lambda u, p, t, f=f: f.pdf(t) + 2 * f.cdf(t) + 4 * f.sf(t))
    for k, f in LAWS.items()
]


def loop(i, u, p, t):
    total = 0.0
    for j in LISTS[i]:
        if u.x[j] == 1:
            total += DENSE[i, j]
    return total


def csr_loop(i, u, p, t):
    total = 0.0
    for k in range(p.starts[i], p.starts[i + 1]):
        total += CSR.data[k] * (u.x[p.others[k]] == 1)
    return total


def dense_loop(i, u, p, t):
    total = 0.0
    for j in range(N):
        if p.dense[i, j] > 0 and u.x[j] == 1:
            total += p.dense[i, j]
    return total


def stored(i, u, p, t):
    own = slice(CSR.indptr[i], CSR.indptr[i + 1])
    return np.dot(CSR.data[own], u.x[CSR.indices[own]] == 1)


# Each is the weight of a node's infected neighbours.
NEIGHBOUR_SUMS = cases(
    loop=loop,
    csr_loop=csr_loop,
    dense_loop=dense_loop,
    stored=stored,
    generator=lambda i, u, p, t: sum(DENSE[i, j] for j in p.lists[i] if u.x[j] == 1),
    comprehension=lambda i, u, p, t: np.sum([DENSE[i][j] * (u.x[j] == 1) for j in SETS[i]]),
    zipped=lambda i, u, p, t: sum(
        w * (u.x[j] == 1) for j, w in zip(LISTS[i], WEIGHTS[i], strict=True)
    ),
    enumerated=lambda i, u, p, t: sum(
        WEIGHTS[i][k] * (u.x[j] == 1) for k, j in enumerate(LISTS[i])
    ),
    arrays=lambda i, u, p, t: (WEIGHTS[i] * (u.x[ARRAYS[i]] == 1)).sum(),
    masked=lambda i, u, p, t: WEIGHTS[i][u.x[ARRAYS[i]] == 1].sum(),
    mask_first=lambda i, u, p, t: WEIGHTS[i] @ (u.x == 1)[ARRAYS[i]],
    dense_row=lambda i, u, p, t: DENSE[i] @ (u.x == 1),
    dense_column=lambda i, u, p, t: np.sum(p.dense[:, i] * (u.x == 1)),
    dense_product=lambda i, u, p, t: (DENSE @ (u.x == 1))[i],
    dense_nonzero=lambda i, u, p, t: sum(
        DENSE[i, j] * (u.x[j] == 1) for j in np.flatnonzero(DENSE[i])
    ),
    sparse_row=lambda i, u, p, t: p.csr[i] @ (u.x == 1),
    sparse_listed=lambda i, u, p, t: (CSR[[i]] @ (u.x == 1))[0],
    sparse_product=lambda i, u, p, t: (p.csr @ (u.x == 1))[i],
    matrix_row=lambda i, u, p, t: MATRIX.getrow(i).dot(u.x == 1).item(),
    matrix_indices=lambda i, u, p, t: MATRIX[i].data @ (u.x[MATRIX[i].indices] == 1),
    graph=lambda i, u, p, t: sum(GRAPH[i][j]["weight"] for j in GRAPH.neighbors(i) if u.x[j] == 1),
    graph_items=lambda i, u, p, t: sum(e["weight"] * (u.x[j] == 1) for j, e in p.graph[i].items()),
    graph_edges=lambda i, u, p, t: sum(
        w for _, j, w in GRAPH.edges(i, data="weight") if u.x[j] == 1
    ),
)
FAMILIES = cases(
    ring=lambda i, u, p, t: u.x[p.ring[i]] + u.x[i - 1] + (u.x[i + 1] if i < N - 1 else 0),
    attributes=lambda i, u, p, t: (
        GRAPH.nodes[i]["age"] / (1 + GRAPH.degree[i]) + GRAPH.degree(i) + (i in SETS[3])
    ),
    objects=lambda i, u, p, t: AGENTS[i].rate(u.v) + AGENTS[i].weight,
    frame=lambda i, u, p, t: (
        FRAME.loc[i, "a" if i % 3 else "b"] * (2 if FRAME.name[i] == "x" else t)
        + SERIES.get(i + 1990, 0)
    ),
    table_by_member=lambda i, u, p, t: ROWS[int(t) % 24, i % 3] + p.rows[i % 24, int(u.k) % 3],
    fraction=lambda i, u, p, t: u.x[ARRAYS[i]].mean() if len(LISTS[i]) else 0.0,
    threshold=lambda i, u, p, t: (
        1.0 * any(u.x[j] == 2 for j in LISTS[i]) + max((u.x[j] for j in LISTS[i]), default=5)
    ),
    counted=lambda i, u, p, t: len([j for j in GRAPH[i] if u.x[j] > u.x[i]]),
    second_neighbours=lambda i, u, p, t: sum(u.x[k] for j in LISTS[i] for k in LISTS[j]),
    joined_lists=lambda i, u, p, t: sum(u.x[j] for j in LISTS[i] + [i]),
    partner=lambda i, u, p, t: u.y[int(u.x[i])] + np.roll(u.x, 1)[i] + u.x[:i].sum(),
    list_of_rates=lambda i, u, p, t: [u.x[k] * k for k in range(N)][i],
    lattice=lambda i, u, p, t: sum(
        u.x.reshape(5, 6)[(i // 6 + a) % 5, (i + b) % 6] for a, b in ((0, 1), (-1, 0))
    ),
)


def problem_of(jump):
    return jk.JumpProblem([jump], STATES[0], (0, 29), PARAMS)


def assert_like_python(rate, members=None):
    jump = jk.Jump(rate, {}) if members is None else jk.JumpFamily(members, rate, {})
    problem = problem_of(jump)
    with only("traced"):
        assert ways(problem) == ["traced"], ways(problem)
    for state in STATES:
        for t in TIMES:
            own = [None] if members is None else range(members)
            expected = np.array([in_python(rate, state, PARAMS, t, i)[0] for i in own], float)
            np.testing.assert_allclose(rates(problem, state, t), expected, 1e-9, 1e-12)
    return problem


@pytest.mark.parametrize("rate", RATES)
def test_a_rate_gives_what_python_gives_and_stays_within_its_bounds(rate):
    problem = assert_like_python(rate)
    program = compile_problem(problem)
    if not program.rates.varying[0]:
        return
    for state in STATES[:2]:
        for first, last in ((0, 29), (3.5, 4.5), (10.99, 11.0), (11.0, 11.001)):
            box, values = np.zeros(4096), values_at(problem, state)
            box[UNTIL] = last
            high = run(program.time_bounds().routines, 0, values, first, box)
            seen = [
                run(program.rate_routines(), 0, values, t) for t in np.linspace(first, last, 60)
            ]
            low = box[LOW] if box[LOW] >= 0 else -np.inf
            assert not any(x > high + 1e-9 * abs(high) or x < low * (1 - 1e-9) for x in seen)
        assert high < np.inf or np.isnan(seen).any()


@pytest.mark.parametrize("rate", NEIGHBOUR_SUMS)
def test_a_sum_over_neighbours_reads_the_neighbours_alone(rate):
    problem = assert_like_python(rate, N)
    np.testing.assert_allclose(rates(problem, STATES[1], 0), DENSE @ (STATES[1]["x"] == 1))
    program = compile_problem(problem)
    jumps, slots = program.rates.reads.pairs()
    assert not program.rates.opaque.any()
    assert np.array_equal([jumps, slots - program.fields["x"].start], DENSE.nonzero())


@pytest.mark.parametrize("rate", FAMILIES)
def test_a_family_gives_what_python_gives(rate):
    assert_like_python(rate, N)


def spike(i, u, p, t):
    for j in LISTS[i]:
        u.x[j] += DENSE[i, j]
    u.x[i] = 0


def spike_at_once(i, u, p, t):
    u.x[p.others[p.starts[i] : p.starts[i + 1]]] += 1


def spike_densely(i, u, p, t):
    u.x += DENSE[i]


def infect(i, u, p, t):
    for j in GRAPH[i]:
        if u.x[j] == 0:
            u.x[j] = 1
            u.k += 1


def overlapping(i, u, p, t):
    u.x[i] += 1
    u.x[2 * i % N] *= 2
    u.v = u.x[5]


def computed(i, u, p, t):
    a, b = int(u.k), int(u.x[i])
    u.x[a] += 1
    u.x[b] *= 3
    u.x[1] -= u.x[a]
    if t > 5:
        u.y[a + 1] = u.x[b]


def swapping(i, u, p, t):
    k = int(u.x[i])
    u.y[k], u.y[0] = u.y[0], u.y[k]
    u.m[k] += u.m[0]


def either(i, u, p, t):
    k = 0 if u.v > 0 else 3
    u.y[k] += 1
    target = u.m[0] if t > 5 else u.m[1]
    target[k] = i


def by_mask(i, u, p, t):
    u.y[u.y < 0] = 0.0
    u.x[u.x == 1] += i
    u.m -= u.m[0]
    np.add.at(u.y, [0, 0, 1], 1)


def views(i, u, p, t):
    grid, old = u.x.reshape(5, 6), copy.copy(u.x)
    left, _ = np.split(u.x, 2)
    u.x[i] += 1
    u.v, u.k = grid.T[i % 6, i // 6], left.sum() - old[:15].sum()
    u.y[1:] = u.y[:-1]


def passing_on(i, u, p, t):
    for k, value in enumerate(u.y[:-1]):
        u.y[k + 1] += value
    work = np.ones(4)
    for k, value in zip(range(3), work, strict=False):
        work[k + 1] = value * u.v
    u.v = work[3]


def of_a_picked_node(i, u, p, t):
    k = int(abs(7 * u.v + i)) % N if i else 2
    u.k = sum(u.x[j] for j in LISTS[k])
    k = int(abs(7 * u.v)) % N
    u.x[CSR.indices[CSR.indptr[k] : CSR.indptr[k + 1]]] += 1


def by_name(i, u, p, t):
    u[("v", "k")[int(u.k) % 2]] += 1
    assert u.v < 2


@pytest.mark.parametrize(
    "affect",
    [
        spike,
        spike_at_once,
        spike_densely,
        infect,
        overlapping,
        computed,
        swapping,
        either,
        by_mask,
        views,
        by_name,
        passing_on,
        of_a_picked_node,
    ],
)
def test_an_affect_does_what_python_does(affect):
    problem = problem_of(jk.JumpFamily(N, 1.0, affect))
    with only("traced"):
        assert ways(problem) == ["traced"], ways(problem)
    for state, t in zip(STATES, TIMES, strict=True):
        for i in range(N):
            got, (_, expected) = after(problem, i, state, t), in_python(affect, state, PARAMS, t, i)
            assert (got is None) == (expected is None)
            for name in expected or ():
                np.testing.assert_allclose(got[name], expected[name], 1e-12, err_msg=name)
