"""What functions close over: its copy is cut off from the user, and its digest misses nothing."""

import abc
import array
import collections
import copy
import ctypes
import dataclasses
import datetime
import decimal
import enum
import fractions
import functools
import importlib
import math
import os
import pickle
import random
import re
import subprocess
import sys
import threading
import types
import typing
from pathlib import Path

import cloudpickle
import networkx as nx
import numba
import numpy as np
import pandas as pd
import pytest
from scipy import interpolate, optimize, sparse, special, stats

import jumpkit as jk
from jumpkit._model.digest import digest
from jumpkit._model.rebinding import is_library, usage_of
from jumpkit._model.snapshot import FrozenDict, FrozenList, Snapshot

pytestmark = pytest.mark.filterwarnings("ignore::jumpkit.SlowFunctionWarning")
X = np.arange(5.0)
SCALE = 1.0


@dataclasses.dataclass(slots=True)
class Slotted:
    k: float


@dataclasses.dataclass(frozen=True)
class Key:
    k: float


class Plain:
    def __init__(self, k):
        self.k = k


class Secretive(Plain):
    def __getstate__(self):
        return {}


class Cached(Plain):
    @functools.cached_property
    def twice(self):
        return 2 * self.k


class Dotted(dict):
    __getattr__ = dict.__getitem__


class Doubling(list):
    def __getitem__(self, index):
        return 2 * super().__getitem__(index)


class Tagged(float):
    pass


class TaggedArray(np.ndarray):
    pass


class TaggedFraction(fractions.Fraction):
    pass


class Pair(typing.NamedTuple):
    first: list
    second: float = 0.0


class Network(nx.Graph):
    def level(self):
        return self.graph["k"]


class Flat(stats.rv_continuous):
    def _pdf(self, x):
        return self.k


class Box(typing.Generic[typing.AnyStr], Plain):
    pass


class Levelled(typing.Protocol):
    k: float


class Level(Plain, Levelled):
    pass


def tagged(value, k):
    value.k = k
    return value


def graph(k, kind=nx.Graph):
    made = nx.path_graph(40, kind)
    made.add_edge(0, 1, weight=k)
    return made


def module(k):
    return tagged(types.ModuleType("settings"), k)


def wrapped(k):
    held = [k]
    return lambda x=0: held[0]


def overwrite(values):
    values[...] = 9


def bump(value):
    value.k = 9.0


def store(key, item=9.0):
    return lambda value: value.__setitem__(key, item)


def reweigh(edge):
    edge["weight"] = 9.0


def rewrap(function):
    function.__closure__[0].cell_contents[0] = 9.0


# How to make a value that holds k, how to read k from it, and how the user might then change it.
CASES = {
    "slots": (Slotted, lambda v: v.k, bump),
    "no pickled state": (Secretive, lambda v: v.k, bump),
    "cached property": (Cached, lambda v: v.twice / 2, bump),
    "assigned cached property": (
        lambda k: (v := Cached(0), setattr(v, "twice", k))[0],
        lambda v: v.twice,
        lambda v: setattr(v, "twice", 9),
    ),
    "namespace": (lambda k: types.SimpleNamespace(k=k), lambda v: v.k, bump),
    "class": (lambda k: type("Config", (), {"k": k}), lambda v: v().k, bump),
    "made dataclass": (
        lambda k: dataclasses.make_dataclass("Config", [], namespace={"k": k})(),
        lambda v: v.k,
        lambda v: bump(type(v)),
    ),
    "whole module": (module, lambda v: getattr(v, "k"[:]), bump),
    "dict with attributes": (lambda k: Dotted(k=k), lambda v: v.k, store("k")),
    "list subclass": (lambda k: Doubling([k / 2]), lambda v: v[0], store(0)),
    "float subclass": (lambda k: tagged(Tagged(1), k), lambda v: v.k * v, bump),
    "array subclass": (lambda k: tagged(X.view(TaggedArray), k), lambda v: v.k, bump),
    "library subclass": (lambda k: tagged(TaggedFraction(1), k), lambda v: v.k, bump),
    "graph subclass": (lambda k: Network(k=k), lambda v: v.level(), lambda v: v.graph.clear()),
    "own distribution": (lambda k: tagged(Flat(), k), lambda v: v.pdf(0), bump),
    "generic": (Box, lambda v: v.k, bump),
    "protocol": (Level, lambda v: v.k, bump),
    "user dict": (lambda k: collections.UserDict(k=k), lambda v: v["k"], store("k")),
    "named tuple": (lambda k: Pair([k]), lambda v: v.first[0], lambda v: v.first.clear()),
    "object as key": (lambda k: {Plain(k): 0}, lambda v: next(iter(v)).k, lambda v: bump(*v)),
    "object in set": (lambda k: {Plain(k)}, lambda v: next(iter(v)).k, lambda v: bump(*v)),
    "default": (lambda k: collections.defaultdict(lambda: k), lambda v: v[0], store(0)),
    "counter": (lambda k: collections.Counter(a=k), lambda v: v.most_common()[0][1], store("a")),
    "ordered": (lambda k: collections.OrderedDict(a=k), lambda v: v["a"], store("a")),
    "chain": (lambda k: collections.ChainMap({"a": k}), lambda v: v["a"], store("a")),
    "deque": (lambda k: collections.deque([k]), lambda v: v[0], store(0)),
    "array.array": (lambda k: array.array("d", [k]), lambda v: v[0], store(0)),
    "dict values": (lambda k: {0: [k]}.values(), lambda v: min(v)[0], lambda v: min(v).clear()),
    "proxy": (
        lambda k: types.MappingProxyType({0: [k]}),
        lambda v: v[0][0],
        lambda v: v[0].clear(),
    ),
    "bound built-in": (lambda k: {0: k}.get, lambda v: v(0), lambda v: v.__self__.clear()),
    "bound slot": (lambda k: [k].__getitem__, lambda v: v(0), lambda v: v.__self__.clear()),
    "fraction": (fractions.Fraction, float, None),
    "decimal": (decimal.Decimal, float, None),
    "duration": (datetime.timedelta, lambda v: v.days, None),
    "slice": (slice, lambda v: v.stop, None),
    "pattern": (lambda k: re.compile(str(k)), lambda v: float(v.pattern), None),
    "enum": (lambda k: enum.Enum("Level", {"A": k}).A, lambda v: v.value, None),
    "lru_cache": (
        lambda k: functools.cache(wrapped(k)),
        lambda v: v(0),
        lambda v: rewrap(v.__wrapped__),
    ),
    "library decorator": (
        lambda k: np.errstate(all="ignore")(wrapped(k)),
        lambda v: v(),
        lambda v: rewrap(v.__wrapped__),
    ),
    "np.vectorize": (
        lambda k: np.vectorize(wrapped(k)),
        lambda v: v(0),
        lambda v: rewrap(v.pyfunc),
    ),
    "numba.vectorize": (lambda k: numba.vectorize(lambda x: k + x), lambda v: v(0.0), None),
    "typed ufunc": (lambda k: numba.vectorize(["f8(f8)"])(lambda x: k + x), lambda v: v(0.0), None),
    "array": (lambda k: X * k, lambda v: v[1], overwrite),
    "array method": (lambda k: (X * k).item, lambda v: v(1), lambda v: overwrite(v.__self__)),
    "object array": (lambda k: np.array([Plain(k)]), lambda v: v[0].k, lambda v: bump(v[0])),
    "record": (lambda k: np.array([(k,)], [("k", float)])[0], lambda v: v["k"], store("k")),
    "mask": (lambda k: np.ma.array(X, mask=X >= k), lambda v: v.count(), store(0, np.ma.masked)),
    "polynomial": (
        lambda k: np.polynomial.Polynomial([k]),
        lambda v: v(0),
        lambda v: overwrite(v.coef),
    ),
    "csr": (lambda k: sparse.csr_array([[k]]), lambda v: (v @ v.T)[0, 0] ** 0.5, store((0, 0))),
    "dok": (lambda k: sparse.dok_array([[k, 0]]), lambda v: v[0, 0] + v[0, 1], store((0, 0))),
    "lil": (lambda k: sparse.lil_array([[k]]), lambda v: v[0, 0], store((0, 0))),
    "spline": (
        lambda k: interpolate.CubicSpline(X, X * k),
        lambda v: v(1),
        lambda v: overwrite(v.c),
    ),
    "pchip": (
        lambda k: interpolate.PchipInterpolator(X, X * k),
        lambda v: v(1),
        lambda v: overwrite(v.c),
    ),
    "b-spline": (
        lambda k: interpolate.make_interp_spline(X, X * k),
        lambda v: v(1),
        lambda v: overwrite(v.c),
    ),
    "fitpack": (lambda k: interpolate.UnivariateSpline(X, X * k), lambda v: v(1), None),
    "interp1d": (
        lambda k: interpolate.interp1d(X, X * k),
        lambda v: v(1),
        lambda v: overwrite(v.y),
    ),
    "grid": (
        lambda k: interpolate.RegularGridInterpolator((X, X), np.outer(X, X) * k),
        lambda v: v((1, 1)),
        lambda v: overwrite(v.values),
    ),
    "distribution": (lambda k: stats.norm(loc=k), lambda v: v.mean(), lambda v: v.kwds.clear()),
    "discrete": (lambda k: stats.poisson(mu=k), lambda v: v.mean(), lambda v: v.kwds.update(mu=9)),
    "its method": (
        lambda k: stats.norm(loc=k).ppf,
        lambda v: v(0.5),
        lambda v: v.__self__.kwds.clear(),
    ),
    "multivariate": (
        lambda k: stats.multivariate_normal([k, 0]),
        lambda v: v.mean[0],
        lambda v: overwrite(v.mean),
    ),
    "regression": (
        lambda k: stats.linregress(X, X * k),
        lambda v: v.slope + v.intercept_stderr,
        None,
    ),
    "optimum": (lambda k: optimize.OptimizeResult(x=k), lambda v: v.x, store("x")),
    "series": (lambda k: pd.Series([k], ["a"]), lambda v: v["a"], store("a")),
    "series index": (lambda k: pd.Series([0], [k]), lambda v: v.index[0], None),
    "frame": (lambda k: pd.DataFrame({"a": [k], "b": ["x"]}), lambda v: v.loc[0, "a"], store("a")),
    "graph": (graph, lambda v: v.edges[1, 0]["weight"], lambda v: reweigh(v[0][1])),
    "digraph": (lambda k: graph(k, nx.DiGraph), lambda v: v.pred[1][0]["weight"], nx.DiGraph.clear),
    "graph algorithm": (graph, lambda v: nx.dijkstra_path_length(v, 0, 1), nx.Graph.clear),
    "adjacency": (lambda k: graph(k).adj, lambda v: v[0][1]["weight"], lambda v: reweigh(v[0][1])),
    "edges": (lambda k: graph(k).edges, lambda v: v[0, 1]["weight"], lambda v: reweigh(v[0, 1])),
    "edge data": (lambda k: graph(k).edges(data="weight"), lambda v: next(iter(v))[2], None),
    "degrees": (
        lambda k: graph(k).degree(weight="weight"),
        lambda v: v[0],
        lambda v: reweigh(v._succ[0][1]),
    ),
    "subgraph": (
        lambda k: graph(k).subgraph([0, 1]),
        lambda v: v.size("weight"),
        lambda v: v._graph.clear(),
    ),
    "rows": (lambda k: [[k, n] for n in range(99)], lambda v: v[50][0], lambda v: v[50].clear()),
    "mixed rows": (
        lambda k: {(n, "a"): {"at": (n, [k]), "tags": {"x", n}} for n in range(99)},
        lambda v: v[7, "a"]["at"][1][0],
        lambda v: v[7, "a"]["at"][1].clear(),
    ),
    "kernel": (jk.kernels.Exponential, lambda v: v(0.0), None),
    "problem": (lambda k: jk.JumpProblem([], {}, (0, 1), {"k": k}), lambda v: v.params["k"], None),
}


def closure(name, k):
    make, read, _ = CASES[name]
    value = make(k)
    return value, lambda: read(value)


@pytest.mark.parametrize("name", CASES)
def test_a_copy_keeps_its_type_and_is_cut_off(name):
    value, function = closure(name, 2.0)
    frozen = Snapshot().root(function)
    if name not in ("deque", "array.array", "default", "object in set", "lru_cache"):
        assert isinstance(Snapshot()(value), type(value))
    if change := CASES[name][2]:
        change(value)
    assert frozen.__code__ is function.__code__
    assert frozen() == Snapshot().root(frozen)() == pytest.approx(2)
    # The originals of these three do not survive pickling either.
    if name not in ("array subclass", "library subclass", "library decorator"):
        assert pickle.loads(cloudpickle.dumps(frozen))() == pytest.approx(2)


@pytest.mark.parametrize("name", CASES)
def test_a_digest_follows_the_state_and_not_its_use(name):
    first, same, other = (Snapshot().root(closure(name, k)[1]) for k in (2.0, 2.0, 3.0))
    before = digest(first)
    first()
    assert before == digest(first) == digest(same) != digest(other)


def test_digests_are_the_same_in_another_process():
    code = (
        "import runpy, sys\n"
        "names = runpy.run_path(sys.argv[1])\n"
        "for name in names['CASES']:\n"
        "    print(name, names['digest'](names['Snapshot']().root(names['closure'](name, 2.0)[1])))"
    )
    first, second = (
        subprocess.check_output(
            [sys.executable, "-c", code, __file__], env=os.environ | {"PYTHONHASHSEED": seed}
        ).splitlines()
        for seed in "12"
    )
    assert first == second


def test_copies_of_classes_reach_another_process():
    class Parent:
        def level(self):
            return default.k

    @dataclasses.dataclass(slots=True, frozen=True)
    class Point:
        k: float

    class Child(Parent, dict):
        def level(self):
            return super().level() + self[Point(1)] + counts["a"]

    default, child, counts = Child(), Child({Point(1): 2}), collections.Counter("aaaa")
    default.k = 1
    content = cloudpickle.dumps(Snapshot().root(lambda: (child.level(), child)))
    code = (
        "import pickle, sys, pytest, jumpkit as jk\n"
        "level, child = pickle.load(sys.stdin.buffer)()\n"
        "assert level == 7\n"
        "pytest.raises(jk.ModelError, child.clear)"
    )
    subprocess.run([sys.executable, "-c", code], input=content, check=True)


def test_digests_tell_near_misses_apart():
    a, b, loop, knot = Plain(1), Plain(1), [[]], [[]]
    loop[0].append(loop)
    knot[0].append(knot[0])
    small = [1, 1.0, True, "1", b"1", np.float64(1), np.int64(0), np.float64(0), bytes(8), None]
    small += [[1, 23], [12, 3], (12, 3), [[1], []], [[], [1]], {1: 2}, {2: 1}, [(1, 2)], {1, 2}]
    others = [(a, a), (a, b), loop, knot, np.zeros(2), np.zeros(2, int), np.zeros((2, 1))]
    others += [math.sin, np.sin, np.cos, special.j0, special.j1, lambda x, y: x, lambda y, x: y]
    values = [*small, *([each] * 20 for each in small), *([*range(20), each] for each in small)]
    assert len({digest(each) for each in values + others}) == len(values + others)


def test_a_digest_covers_every_attribute_of_a_problem_but_its_caches():
    problem = jk.JumpProblem([jk.Jump(1, {"n": 1})], {"n": 0}, (0, 1))
    before = digest(problem)
    jk.solve(problem)
    assert digest(problem) == digest(pickle.loads(pickle.dumps(problem))) == before
    vars(problem)["more"] = Slotted(1)
    assert digest(problem) != before


def test_looking_at_a_hawkes_process_does_not_change_its_digest():
    model = jk.Hawkes(1.0, 0.5, jk.kernels.Exponential(2.0), (0, 5))
    before = digest(model)
    _ = model.u0, model.spectral_radius
    assert digest(model) == digest(pickle.loads(pickle.dumps(model))) == before
    assert digest(model.replace(baseline=2.0)) != before


def counter(rate):
    return jk.JumpProblem([jk.ConstantRateJump(rate, {"n": 1})], {"n": 0}, (0, 1))


@pytest.mark.parametrize(
    "name",
    ["slots", "fraction", "spline", "regression", "dict with attributes", "list subclass",
     "numba.vectorize", "counter", "graph", "class"],
)  # fmt: skip
def test_a_model_runs_and_its_checkpoint_is_its_own(name, tmp_path):
    def run(k):
        _, function = closure(name, k)
        problem = counter(lambda u, p, t: 10 * float(function()))
        return jk.ensemble(problem, 4, seed=1, workers=1, checkpoint=tmp_path)["n"]

    expected = jk.ensemble(counter(20.0), 4, seed=1)["n"]
    assert np.array_equal(run(2.0), expected) and np.array_equal(run(2.0), expected)
    with pytest.raises(jk.ModelError, match="its problem differs"):
        run(3.0)


@pytest.mark.parametrize(
    "held", [threading.Lock(), ctypes.CDLL(None).abs, np.frompyfunc(abs, 1, 1)]
)
def test_what_cannot_be_read_runs_but_takes_no_checkpoint(held, tmp_path):
    box = Plain(held)

    def rate(u, p, t):
        return 1.0 + (box.k is None)

    assert jk.solve(counter(rate)).status == "finished"
    with pytest.raises(jk.ModelError, match=r"`rate` uses an object of type .*drop `checkpoint`"):
        jk.ensemble(counter(rate), 2, checkpoint=tmp_path)
    assert not list(tmp_path.iterdir())


def test_a_module_imported_inside_a_function_is_in_the_digest(tmp_path, monkeypatch):
    def rate():
        import late_settings

        return late_settings.K

    (tmp_path / "late_settings.py").write_text("K = 1")
    monkeypatch.syspath_prepend(tmp_path)
    before = digest(Snapshot().root(rate))
    sys.modules["late_settings"].K = 2
    assert digest(Snapshot().root(rate)) != before
    del sys.modules["late_settings"]


class Base(abc.ABC):
    registered: typing.ClassVar = []

    def __init_subclass__(cls):
        cls.registered.append(cls.__name__)

    def value(self):
        return SCALE

    @abc.abstractmethod
    def __getitem__(self, index): ...


class Left(Base):
    def value(self):
        return 2 * super().value()


class Right(Base):
    def value(self):
        return 3 * super(Right, self).value()  # noqa: UP008


class Both(Left, Right):
    def __getitem__(self, index):
        return SCALE * self.value()

    def simulate(self):
        return np.random.normal()

    def count(self):
        global SCALE
        SCALE += 1


def test_methods_are_copied_through_super_and_operators(monkeypatch):
    frozen = Snapshot()(Both())
    monkeypatch.setitem(globals(), "SCALE", 5.0)
    assert frozen[0] == Snapshot()(frozen)[0] == 6
    assert Base.registered == ["Left", "Right", "Both"]
    assert type(frozen).value.__code__ is Left.value.__code__
    assert not is_library(type(frozen).value) and not is_library(type(frozen))
    for method, advice in ((frozen.simulate, "rng"), (frozen.count, "history")):
        with pytest.raises(jk.ModelError, match=advice):
            method()


def test_copies_made_at_different_times_know_each_other():
    def function(key, both):
        return isinstance(key, Key), isinstance(both, Base), isinstance(key, Base), key == Key(1)

    frozen = Snapshot().root(function)
    for arguments in ((Key(1), Both()), Snapshot()((Key(1), Both()))):
        assert frozen(*arguments) == (True, True, False, True)
    assert {Key(1): 5}[Snapshot()(Key(1))] == 5


def test_copies_compare_and_hash_as_their_originals_do():
    key, node, marker = Key(1), Plain(0), object()
    table, network = {key: 1, node: 2, marker: 3}, nx.Graph([(node, key)])

    def function():
        mine = Slotted(1)
        mine.k += 1
        looked_up = table[Key(1)], table[key], table[node], table[marker], mine.k
        return looked_up, key == Key(1), type(key) is Key, network.has_edge(node, key), repr(key)

    frozen = Snapshot().root(function)
    assert frozen() == function() == pickle.loads(cloudpickle.dumps(frozen))()


@pytest.mark.parametrize(
    ("value", "change"),
    [
        (Slotted(1), bump),
        (Plain(1), lambda v: delattr(v, "k")),
        (Dotted(k=1), store("k")),
        (Doubling(), lambda v: v.append(1)),
        (collections.Counter(), lambda v: v.update("a")),
        ([[n] for n in range(99)], lambda v: v[3].append(1)),
        ({n: {n} for n in range(99)}, lambda v: v[3].add(1)),
        (graph(1), lambda v: reweigh(v[0][1])),
        (graph(1), lambda v: v.add_edge(0, 5)),
        (module(1), bump),
    ],
    ids=lambda each: type(each).__name__,
)
def test_a_copy_refuses_changes(value, change):
    frozen = Snapshot()(value)
    for each in (frozen, pickle.loads(cloudpickle.dumps(frozen))):
        with pytest.raises(jk.ModelError, match="changes something outside"):
            change(each)


def test_a_frozen_object_can_be_copied_and_a_default_is_served():
    class Table(collections.defaultdict):
        pass

    frozen = Snapshot()(Slotted([1]))
    assert copy.copy(frozen) == copy.deepcopy(frozen) == dataclasses.replace(frozen) == frozen
    assert Snapshot()(Table(float))["missing"] == 0


def test_a_copy_does_not_close_what_it_shares():
    closed = []

    class Owner:
        def __del__(self, close=closed.append):
            close(1)

    owner = Owner()
    Snapshot()(owner).__del__()
    assert not closed


@pytest.mark.parametrize(
    "held",
    [random.random, random.Random(1).gauss, np.random.normal, np.random.default_rng(1).normal],
)
def test_a_generator_is_refused(held):
    with pytest.raises(jk.ModelError, match="rng"):
        Snapshot()([Plain(held)])
    unused = Snapshot()(Slotted([held]))
    with pytest.raises(jk.ModelError, match="rng"):
        unused.k[0]()


def test_a_method_of_a_library_may_be_a_model_s_function():
    kernel = jk.kernels.Custom(stats.gamma(2).pdf, 5)
    assert kernel(1.0) == pytest.approx(math.exp(-1))
    assert digest(kernel) != digest(jk.kernels.Custom(stats.gamma(3).pdf, 5))


def test_cycles_sharing_and_long_chains():
    row, nodes = [1], [Plain(None) for _ in range(5000)]
    for node, following in zip(nodes, [*nodes[1:], nodes[0]], strict=True):
        node.k = [following]
    rows, loop = [row] * 100, ([],)
    loop[0].extend([loop] * 20)
    frozen = Snapshot()((row, rows, nodes, loop))
    assert frozen[1][99] is frozen[0] is not row
    assert frozen[2][-1].k[0] is frozen[2][0] and frozen[3][0][19] is frozen[3]
    assert digest(frozen) == digest(Snapshot()((row, rows, nodes, loop)))


def test_plain_data_is_not_visited_piece_by_piece():
    class Counting(Snapshot):
        visits = 0

        def visit(self, value):
            self.visits += 1
            return super().visit(value)

    rows, network = [[n, n + 1] for n in range(10_000)], nx.grid_2d_graph(50, 50)
    frozen = (snapshot := Counting())((rows, network))
    assert snapshot.visits < 30
    assert frozen[0] == rows and nx.utils.graphs_equal(frozen[1], network)
    assert (type(frozen[0][5]), type(frozen[1].nodes[0, 0])) == (FrozenList, FrozenDict)


def test_jax_functions_and_arrays():
    import jax

    def build(k):
        held, table = [k], jax.numpy.array([k])
        jitted = jax.jit(lambda x, n: held[0] * n, static_argnums=1)
        frozen = Snapshot().root(lambda: jax.nn.relu(jitted(0.0, 1) + table[0]))
        held[0] = 9.0
        return frozen

    before = digest(frozen := build(2.0))
    assert frozen() == 4
    assert before == digest(frozen) == digest(build(2.0)) != digest(build(3.0))


def test_libraries_are_told_from_the_user_s_code(tmp_path, monkeypatch):
    folders = {"mine_a": "my-packages", "theirs_a": "site-packages", "theirs_b": "deps"}
    (record := tmp_path / "deps/theirs_b-1.dist-info").mkdir(parents=True)
    (record / "RECORD").write_text("theirs_b.py,,\n")
    for name, folder in {**folders, "mine_b": "deps"}.items():
        (tmp_path / folder).mkdir(exist_ok=True)
        (tmp_path / folder / f"{name}.py").write_text("def f(): pass\nclass C: pass")
        monkeypatch.syspath_prepend(tmp_path / folder)
        loaded = importlib.import_module(name)
        assert is_library(loaded.f) == is_library(loaded.C) == name.startswith("theirs")
        assert not is_library(Snapshot().root(loaded.f))
        del sys.modules[name]
    assert all(map(is_library, [np.sin, np.sum, np.roll, math.exp, dict, Path, os.path.join]))
    assert not any(map(is_library, [Plain, graph, functools.wraps(np.roll)(lambda: 0)]))


def test_a_bare_except_catches():
    def bare():
        try:
            return 1 / SCALE
        except:  # noqa: E722
            return 0

    assert usage_of(bare.__code__).catches and not usage_of(graph.__code__).catches


def test_copies_and_digests_import_no_heavy_library():
    code = (
        "import sys, fractions, numpy as np, jumpkit as jk\n"
        "from jumpkit._model.digest import digest\n"
        "held = [fractions.Fraction(1), np.sin, np.zeros(1), np.vectorize(abs)]\n"
        "digest(jk.JumpProblem([jk.Jump(lambda u, p, t: held[0], {})], {}, (0, 1)))\n"
        "print(*sys.modules)"
    )
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"scipy", "pandas", "numba", "networkx", "jax"} & set(loaded)
