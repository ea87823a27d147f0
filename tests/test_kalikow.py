"""The backward-forward sampler. Reference values come from plain thinning of the full intensity."""

import math
import pickle
from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse, stats

import jumpkit as jk
import jumpkit_kalikow as kalikow
from jumpkit.testing import assert_law, assert_mean, assert_same_law
from jumpkit_kalikow import _sample, sample

CLIPPED = kalikow.ClippedHawkes(nu=0.45, total_weight=0.75, sigma=1, window=0.6, clip=2)
LINE = kalikow.AgeDependentLine(baseline=1, strength=0.12, exponent=6, refractory=0.25)
WEIGHTS = np.array([[0, 0.4, 0.2], [0.5, 0, 0.3], [0.1, 0.6, 0]])
GALVES = kalikow.GalvesLoecherbach(0.5, WEIGHTS, 0.7)
CLIPPED_MOMENTS = (0.79193, 0.00024), (4.6011, 0.0026), (0.4426, 0.0016)
LINE_MOMENTS = (0.82209, 0.00009), (2.6657, 0.0010), (0.0483, 0.0009)


class Clipped:
    """`CLIPPED` through the protocol."""

    def bound(self, node):
        return 1.95

    def draw(self, node, rng):
        if rng.random() < 0.45 / 1.95:
            return []
        return [((node[0] + round(rng.normal()), node[1] + round(rng.normal())), 0, 0.6)]

    def term(self, node, neighbourhood, ages):
        return 1.95 * min(len(ages[0]), 2) / 2 if neighbourhood else 1.95


def custom(bound=1.0, pieces=(), term=1.0, **attributes):
    methods = {"bound": lambda *_: bound, "draw": lambda *_: pieces, "term": lambda *_: term}
    return type("Custom", (), methods | attributes)()


def ring(size=41):
    steps = np.arange(size)
    distance = np.minimum(steps, size - steps)[steps[:, None] - steps]
    return 0.12 * np.where(distance, 0.5 / np.maximum(distance, 1) ** 6.0, 1)


def assert_near(samples, value, error):
    spread = math.hypot(np.std(samples, ddof=1) / math.sqrt(len(samples)), error)
    assert abs(np.mean(samples) - value) < 4 * spread


def assert_moments(counts, reference):
    """`counts` are of two neighbours in windows of length 5, shaped (batches, windows, 2)."""
    centred = counts - counts.mean()
    estimates = counts.mean(axis=2) / 5, (centred**2).mean(axis=2), centred.prod(axis=2)
    for estimate, (value, error) in zip(estimates, reference, strict=True):
        assert_near(estimate.mean(axis=1), value, error)


@pytest.mark.parametrize(
    ("model", "nodes", "windows", "reference"),
    [
        (CLIPPED, [(0, 0), (0, 1)], 100_000, CLIPPED_MOMENTS),
        (replace(CLIPPED, tight=False), [(-7, -1), (-8, -1)], 30_000, CLIPPED_MOMENTS),
        (Clipped(), [(0, 0), (1, 0)], 1000, CLIPPED_MOMENTS),
        (LINE, [0, 1], 200_000, LINE_MOMENTS),
        (kalikow.AgeDependentHawkes(1, ring(), 0.25), [40, 0], 50_000, LINE_MOMENTS),
    ],
)
def test_one_long_window_has_the_reference_moments(model, nodes, windows, reference):
    sol = sample(model, nodes, (0, 5 * windows), seed=1, saveat=5)
    assert_moments(np.diff(sol["N"], axis=0).reshape(100, -1, 2), reference)


@pytest.mark.parametrize(
    ("model", "nodes", "reference"),
    [(CLIPPED, [(0, 0), (0, 1)], CLIPPED_MOMENTS), (LINE, [3, 2], LINE_MOMENTS)],
)
def test_a_short_window_is_stationary_from_its_start(model, nodes, reference):
    runs = sample(model, nodes, (-2, 3), seed=2, paths=40_000, saveat=[3])
    assert_moments(runs["N"], reference)


def test_galves_loecherbach_has_the_reference_rates_and_counts():
    steady = sample(GALVES, range(3), (0, 5), seed=3, paths=30_000, saveat=[5])["N"][:, 0]
    fresh = sample(GALVES, range(3), (0, 5), seed=4, paths=50_000, saveat=[5], stationary=False)
    rates, counts = (0.89641, 0.95482, 0.89183), (4.0957, 4.3568, 4.0876)
    for node in range(3):
        assert_near(steady[:, node] / 5, rates[node], 0.00025)
        assert_near(fresh["N"][:, 0, node], counts[node], 0.0013)


def test_an_unclipped_network_has_the_rates_of_a_linear_one():
    weights, nu = np.array([[0.0, 0.5], [0.0, 0.0]]), np.array([0.2, 0.4])
    model = kalikow.FiniteClippedHawkes(nu, sparse.csr_array(weights), window=0.5, clip=8)
    counts = sample(model, [1, 0], (0, 1), seed=5, paths=40_000, saveat=[1])["N"][:, 0]
    assert model.mean_offspring == 0
    assert_law(counts[:, 0], stats.poisson(0.4))
    assert_mean(counts[:, 1], 0.2 + 0.5 * 0.5 * 0.4)


@pytest.mark.parametrize(
    ("model", "paths"),
    [
        (kalikow.FiniteClippedHawkes([0.5, 0.1, 0], WEIGHTS + np.eye(3) / 4, 0.7, 1.5), 20_000),
        (kalikow.AgeDependentHawkes([1, 0, 2], 3 * WEIGHTS + np.eye(3), 0.3, decay=2), 20_000),
        (kalikow.GalvesLoecherbach([0.5, 0, 1], WEIGHTS, 2 * WEIGHTS.T), 20_000),
        (kalikow.AgeDependentHawkes(0.5, 2 * WEIGHTS, 0.3, link=math.tanh), 1000),
        (kalikow.GalvesLoecherbach(0.5, WEIGHTS, 0.7, link=lambda x: x * x), 1000),
    ],
)
def test_coevolve_agrees_on_a_finite_network(model, paths):
    ours = sample(model, range(3), (1, 5), seed=6, paths=paths, saveat=[5], stationary=False)
    theirs = jk.ensemble(model.problem((1, 5)), 20_000, "coevolve", seed=7, saveat=[5], workers=1)
    for node in range(3):
        assert_same_law(ours["N"][:, 0, node], theirs["N"][:, 0, node])


def test_power_law_weights_give_the_same_law_for_more_work():
    tight = replace(LINE, refractory=0.03, decay=30)
    loose = replace(tight, power=4.5)
    runs = [
        sample(model, [0], (0, 2), seed=seed, paths=30_000, saveat=[2])
        for seed, model in enumerate((tight, loose))
    ]
    assert_same_law(*(each["N"].ravel() for each in runs))
    assert runs[1].stats.candidates > runs[0].stats.candidates


def test_mean_offspring_and_clan_size():
    assert CLIPPED.mean_offspring == pytest.approx(0.9)
    assert CLIPPED.expected_clan_size == pytest.approx(10)
    assert LINE.bound(5) == pytest.approx(1.26297, abs=1e-5)
    assert LINE.mean_offspring == pytest.approx(0.8845, abs=1e-4)
    assert replace(LINE, exponent=3).expected_clan_size == math.inf
    for size in (41, 301):  # Dense and iterative.
        finite = kalikow.AgeDependentHawkes(1, ring(size), 0.25)
        assert finite.mean_offspring == pytest.approx(LINE.mean_offspring, abs=1e-3)
        assert finite.expected_clan_size == pytest.approx(LINE.expected_clan_size, rel=1e-2)


def test_clans_that_never_overlap_have_the_expected_size():
    model = replace(CLIPPED, sigma=1e4, window=0.4)
    runs = sample(model, [(0, 0)], (0, 1), seed=8, paths=10_000, saveat=[1])
    assert_mean([run.stats.candidates for run in runs], 1.95 * model.expected_clan_size)


@pytest.mark.parametrize("model", [CLIPPED, Clipped()])
def test_what_was_explored_is_one_consistent_realisation(model):
    nodes = [(2, -1), (-1, 0), (2, 0)]
    sol = sample(model, nodes, (10, 400), seed=9, explored=True)
    explored = sol.stats.explored
    assert np.array_equal(sol.events.time, sample(model, nodes, (10, 400), seed=9).events.time)
    for node, times in zip(nodes, sol.events.by_jump(), strict=True):
        assert np.array_equal(times, explored[node].accepted[explored[node].accepted >= 10])
    assert len(explored) == sol.stats.nodes_visited
    assert sum(len(each.rejected) for each in explored.values()) == sol.stats.rejections
    points = 0
    for _, regions, accepted, rejected in explored.values():
        assert (np.diff(regions.ravel()) > 0).all()
        assert (np.searchsorted(regions.ravel(), np.append(accepted, rejected)) % 2 == 1).all()
        points += len(accepted) + len(rejected)
    mean = 1.95 * sum(np.diff(each.regions).sum() for each in explored.values())
    assert points == sol.stats.candidates
    assert abs(points - mean) < 4 * math.sqrt(mean)  # Drawing a region twice would add points.


def test_a_result_with_its_exploration_can_be_saved(tmp_path):
    sol = sample(CLIPPED, [(0, 0)], (0, 20), seed=9, explored=True)
    sol.save(tmp_path / "node.nc")
    assert jk.load_result(tmp_path / "node.nc").stats.candidates == sol.stats.candidates


def test_the_refractory_period_holds_across_stretches():
    for times in sample(LINE, [0, 1], (0, 50_000), seed=10).events.by_jump():
        assert np.diff(times).min() > 0.25


def test_a_term_gets_its_neighbourhood_and_the_ages_in_each_piece():
    pieces, seen = [("clock", 0.0, 1.0), ("clock", 3.0, 5.0)], []

    def term(self, node, neighbourhood, ages):
        seen.extend([(neighbourhood, ages)] * (node == 0))
        return 1.0

    model = type("Model", (type(custom()),), {"term": term})()
    model.draw = lambda node, rng: pieces if node == 0 else []
    sol = sample(model, [0], (0, 30), seed=11, explored=True)
    clock = sol.stats.explored["clock"].accepted
    expected = [
        [[age for age in t - clock[::-1] if near < age <= far] for _, near, far in pieces]
        for t in sol.events.time
    ]
    assert all(neighbourhood is pieces for neighbourhood, _ in seen)
    assert sorted(ages for _, ages in seen) == sorted(expected)


def test_the_store_does_not_grow_with_the_window():
    def room(span):
        search = _sample._new_search(CLIPPED, [0], span, 1, 1e6, seed=12)
        search.earliest = -math.inf
        _sample._run(search, CLIPPED, 0.0)
        return search.store.times._memory.items.size

    assert room(200_000) <= 2 * room(20_000) <= 2**16


@pytest.mark.parametrize("model", [CLIPPED, Clipped()])
def test_a_path_depends_on_the_seed_and_its_index(model):
    one = sample(model, [(0, 0)], (0, 9))
    few, more = (sample(model, [(0, 0)], (0, 9), seed=one.seed, paths=n) for n in (2, 4))
    assert isinstance(one, jk.Solution) and isinstance(few, jk.Ensemble)
    assert np.array_equal(one.events.time, few[0].events.time)
    assert np.array_equal(few[1].events.time, more[1].events.time)
    assert more.stats.candidates == sum(run.stats.candidates for run in more)
    assert len({tuple(run.events.time) for run in more}) > 1


def test_edge_cases():
    assert sample(CLIPPED, [(0, 0)], (3, 3)).stats.events == 0
    assert sample(replace(CLIPPED, nu=0), [(0, 0)], (0, 100), seed=1).stats.events == 0
    assert sample(custom(bound=0), [0], (0, 100)).stats.candidates == 0
    near, far = (sample(LINE, [0], (t, t + 99), seed=1).stats.events for t in (0, 1e12))
    assert near == far
    assert pickle.loads(pickle.dumps(GALVES)).bound(0) == GALVES.bound(0) == pytest.approx(1.9)


def test_a_mean_offspring_of_one_is_refused_unless_forced():
    crowded = replace(CLIPPED, window=0.7)
    with pytest.raises(jk.ModelError, match=r"1\.05.*`window`.*force=True"):
        sample(crowded, [(0, 0)], (0, 1))
    with pytest.raises(jk.ModelError, match="offspring is 2"):
        sample(custom(mean_offspring=2), [0], (0, 1))
    assert sample(replace(crowded, sigma=0), [(0, 0)], (0, 50), seed=1, force=True).stats.events


@pytest.mark.parametrize(
    ("model", "nodes", "options"),
    [
        (replace(CLIPPED, window=3), [(0, 0)], {"force": True}),
        (replace(CLIPPED, window=3), [(0, 0)], {"force": True, "paths": 5}),
        (replace(LINE, exponent=1.05), [0], {"force": True}),
        (custom(pieces=[(0, 0, math.inf)]), [0], {}),
        (custom(pieces=[(0, 0, 30)]), [0], {"max_work": 1000}),
    ],
)
def test_a_clan_past_the_limit_is_an_error(model, nodes, options):
    with pytest.raises(kalikow.ClanError, match=r"max_work.*bias"):
        sample(model, nodes, (0, 50), seed=1, **options)


@pytest.mark.parametrize(
    ("model", "kind", "words"),
    [
        (custom(bound=2, term=3), jk.BoundError, r"node 7 had a term of 3 at t=1\d.*bound of 2"),
        (custom(term=-1), jk.RateError, "term of -1"),
        (custom(term=math.nan), jk.RateError, "term of nan"),
        (custom(term=None), jk.ModelError, "`term` returned None"),
        (custom(bound=math.inf), jk.BoundError, "finite"),
        (custom(pieces=None), jk.ModelError, "`draw` returned None"),
        (custom(pieces=[(0, -1, 0)]), jk.ModelError, "near <= far"),
        (custom(pieces=[([0], 0, 1)]), jk.ModelError, "integer or a tuple"),
        (custom(pieces=[(0, 1e15, 1e15 + 1)]), jk.BoundError, "told apart"),
        (custom(draw=lambda *_: 1 / 0), ZeroDivisionError, "zero"),
        (replace(LINE, link=lambda x: 9 * x, refractory=0.01), jk.BoundError, "lipschitz"),
    ],
)
def test_a_faulty_decomposition_is_reported(model, kind, words):
    with pytest.raises(kind, match=words):
        sample(model, [7], (10, 19 if isinstance(model, kalikow.Decomposition) else 5000), seed=1)


@pytest.mark.parametrize(
    ("attempt", "words"),
    [
        (lambda: sample(CLIPPED, (0, 0), (0, 1)), r"nodes=\[\(0, 0\)\]"),
        (lambda: sample(LINE, 0, (0, 1)), "list of nodes"),
        (lambda: sample(LINE, [1, 1], (0, 1)), "each once"),
        (lambda: sample(LINE, [], (0, 1)), "one node or more"),
        (lambda: sample(LINE, [0.5], (0, 1)), "integer"),
        (lambda: sample(LINE, [0], (1, 0)), "tspan"),
        (lambda: sample(LINE, [0], (0, 1), paths=0), "paths"),
        (lambda: sample(LINE, [0], (0, 1), seed=-1), "seed"),
        (lambda: sample(LINE, [0], (0, 1), max_work=math.inf), "max_work"),
        (lambda: sample(GALVES, [3], (0, 1)), "0 to 2"),
        (lambda: sample(replace(GALVES, baseline=0), [0], (0, 1)), "resting rate"),
        (lambda: sample(GALVES.problem((0, 1)), [0], (0, 1)), "forward"),
        (lambda: sample(Clipped, [0], (0, 1)), "`bound`, `draw` and `term`"),
        (lambda: replace(CLIPPED, window=math.nan), "window"),
        (lambda: replace(CLIPPED, nu=1, tight=False), "nu <= clip"),
        (lambda: replace(LINE, power=7), "power"),
        (lambda: replace(GALVES, weights=np.eye(3)), "diagonal"),
        (lambda: replace(GALVES, weights=-WEIGHTS), "not negative"),
        (lambda: replace(GALVES, weights=[[0, 1]]), "square"),
        (lambda: replace(GALVES, baseline=[1, 2]), "each of the 3 nodes"),
    ],
)
def test_bad_input_is_refused(attempt, words):
    with pytest.raises(jk.ModelError, match=words):
        attempt()


def test_an_output_past_the_memory_limit_is_refused_at_once():
    with pytest.raises(jk.MemoryLimitError, match="candidates"):
        sample(LINE, [0], (0, 1e15))


def test_a_sample_is_not_diagnosed_against_a_model_that_it_never_had():
    model = kalikow.FiniteClippedHawkes(1.0, [[0, 0.3], [0.3, 0]], 0.5, 2)
    sol = kalikow.sample(model, [0, 1], (0, 20), seed=1, stationary=False)
    with pytest.raises(jk.ModelError, match="problem"):
        jk.diagnostics.ogata_tests(sol)
