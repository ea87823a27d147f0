"""Kernels, the description of a `Hawkes` model, and bad input."""

import math
import pickle

import networkx
import numpy as np
import pytest
from scipy import integrate, sparse

import jumpkit as jk
from jumpkit.kernels import Custom, Exponential, PowerLaw, Step, SumOfExponentials
from jumpkit_hawkes import RandomGraph, cascade, erdos_renyi

KERNEL, SPAN = Exponential(1.0), (0, 10)


@pytest.mark.parametrize(
    ("kernel", "mass", "support"),
    [
        (Exponential(2, lag=0.5), 1, math.inf),
        (SumOfExponentials([1, 5], [0.25, 0.5]), 0.75, math.inf),
        (PowerLaw(2.5, 0.3, lag=0.5), 1, math.inf),
        (Step([0.5, 1, 2], [3, -1], lag=0.5), 0.5, 2.5),
        (Custom(lambda s: s if s < 0.7 else 1.0, 2, lag=0.5), 1.545, 2.5),
    ],
)
def test_a_kernel_and_its_integral_agree(kernel, mass, support):
    assert (kernel.mass, kernel.support) == (pytest.approx(mass, rel=1e-8), support)
    assert kernel([[-1.0, kernel.lag - 1e-9]]).tolist() == [[0, 0]]
    ends = np.array([0.3, 1.1, 1.9, 4.0])
    areas = [integrate.quad(kernel, 0, s, points=[0.5, 1, 1.2, 1.5, 2.5])[0] for s in ends]
    assert np.allclose(kernel.integral(ends), areas, rtol=1e-8)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Exponential(0), "decay.*above 0"),
        (lambda: Exponential([1, 2]), "one finite number"),
        (lambda: Exponential(1, lag=-1), "lag"),
        (lambda: PowerLaw(1.0), "exponent.*above 1"),
        (lambda: Step([0, 1], [1, 2]), "one more edge"),
        (lambda: Step([1, 0], [1]), "must rise"),
        (lambda: SumOfExponentials([1, 2], [1]), "one mass for each"),
        (lambda: Custom(lambda s: math.nan, 1), "not finite"),
        (lambda: Custom(lambda s: 1 / math.sqrt(s), 1), "one number"),
        (lambda: jk.Hawkes([1, 1, 1], np.zeros((2, 2)), KERNEL, SPAN), "shape.*2 nodes"),
        (lambda: jk.Hawkes(1, np.zeros((2, 3)), KERNEL, SPAN), "square"),
        (lambda: jk.Hawkes(1, [[0, 1], [0]], KERNEL, SPAN), "rectangular"),
        (lambda: jk.Hawkes(1, math.nan, KERNEL, SPAN), "weights.*NaN"),
        (lambda: jk.Hawkes(1, sparse.csr_array([[math.nan]]), KERNEL, SPAN), "weights.*NaN"),
        (lambda: jk.Hawkes(1, -0.5, KERNEL, SPAN), "negative.*relu"),
        (lambda: jk.Hawkes(1, 0.5, Step([0, 1], [-1]), SPAN), "negative.*relu"),
        (lambda: jk.Hawkes(1, RandomGraph(5, 0.5, -1, seed=0), KERNEL, SPAN), "negative.*relu"),
        (lambda: jk.Hawkes(-1, 0.5, KERNEL, SPAN), "baseline.*negative"),
        (lambda: jk.Hawkes(1, 0.5, 2.0, SPAN), "must be a kernel"),
        (lambda: jk.Hawkes(1, 0.5, Exponential, SPAN), "must be a kernel"),
        (lambda: jk.Hawkes(1, np.zeros((2, 2)), [KERNEL] * 2, SPAN), "as many weight matrices"),
        (lambda: jk.Hawkes(1, np.zeros((2, 2)), [[KERNEL]], SPAN), "table of kernels"),
        (lambda: jk.Hawkes(1, 0.5, KERNEL, SPAN, link="rel"), "Did you mean 'relu'"),
        (lambda: jk.Hawkes(1, 0.5, KERNEL, SPAN, past=[[1.0]]), "after the span starts"),
        (lambda: jk.Hawkes(1, 0.5, KERNEL, SPAN, past=[[0], [0]]), "each of the 1 nodes"),
        (lambda: jk.Hawkes(1, 0.5, KERNEL, SPAN, refractory=-1), "refractory.*negative"),
        (lambda: jk.Hawkes(1, 0.5, KERNEL, SPAN, productivity=abs), "needs `marks`"),
        (lambda: jk.Hawkes(1, 0.5, KERNEL, SPAN, marks=lambda r: r.normal()), "not negative"),
        (lambda: jk.Hawkes(1, 0.5, KERNEL, SPAN, marks=lambda r: 1, past=[0]), "past_marks"),
        (lambda: jk.Hawkes(lambda: 1, 0.5, KERNEL, SPAN), "baseline"),
        (
            lambda: jk.Hawkes(1, 0.5, KERNEL, SPAN).replace(params={"b": 1}),
            "Choose from baseline, weights, decay",
        ),
        (lambda: jk.Hawkes(1, 0.5, KERNEL, SPAN, link="exp").stationary_rates, "no link"),
        (lambda: RandomGraph(10, 1.5, seed=0), "from 0 to 1"),
        (lambda: RandomGraph([5, 5], [0.1, 0.1], seed=0), "2 by 2"),
        (lambda: erdos_renyi(10**7, 0.5, seed=0), "memory limit"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises(jk.ModelError, match=message):
        build()


def test_an_edge_of_a_graph_points_from_source_to_target():
    graph = networkx.DiGraph([(2, 0, {"weight": 0.25}), (0, 1)])
    weights = jk.Hawkes(1, graph, KERNEL, SPAN).terms[0].weights
    assert weights.toarray().tolist() == [[0, 0, 0.25], [1, 0, 0], [0, 0, 0]]


def test_spectral_radius_and_stationary_rates_match_dense_algebra():
    weights, scale = erdos_renyi(420, 0.015, 0.5, seed=1), np.linspace(0.5, 1.5, 420)
    model = jk.Hawkes(2, weights, Step([0, 0.1], [2]), SPAN, scale=scale)
    dense = 0.2 * scale[:, None] * weights.toarray()
    assert model.spectral_radius == pytest.approx(abs(np.linalg.eigvals(dense)).max())
    assert np.allclose(model.stationary_rates, np.linalg.solve(np.eye(420) - dense, 2 * scale))


def test_chains_and_rings_have_no_spectral_gap_but_a_radius():
    chain = jk.Hawkes(1, cascade(5000), KERNEL, SPAN)
    assert chain.spectral_radius == 0
    assert np.allclose(chain.stationary_rates, np.arange(1, 5001))
    gains = np.random.default_rng(0).uniform(0.5, 0.9, 1000)
    ring = sparse.csr_array((gains, (np.arange(1000), np.roll(np.arange(1000), 1))))
    radius = jk.Hawkes(1, ring, KERNEL, SPAN).spectral_radius
    assert radius == pytest.approx(np.exp(np.log(gains).mean()))


def test_later_changes_to_the_arguments_do_not_reach_the_model():
    baseline, weights, past = np.ones(2), sparse.csr_array(np.eye(2) / 2), [[-1.0], []]
    model = jk.Hawkes(baseline, weights, KERNEL, SPAN, past=past)
    before = jk.solve(model.replace(scale=1), seed=1).events.time
    baseline[:], weights.data[:], past[0][0] = 5, 0.1, 0
    for same in (model, model.replace(scale=1), pickle.loads(pickle.dumps(model))):
        assert np.array_equal(jk.solve(same, seed=1).events.time, before)


@pytest.mark.parametrize("aggregator", ["cluster", "coevolve"])
def test_replace_and_pickle_after_a_solve(aggregator):
    model = jk.Hawkes(lambda t: 50 + 0 * t, 0.5, lambda s: 0.0 * s, SPAN)
    model = model.replace(kernel=KERNEL) if aggregator == "coevolve" else model
    first = jk.solve(model, aggregator, seed=1)
    assert jk.solve(model.replace(tspan=(20, 30)), aggregator, seed=1).events.time.min() > 20
    assert not len(jk.solve(model.replace(baseline=0), aggregator, seed=1).events)
    again = jk.solve(pickle.loads(pickle.dumps(model)), aggregator, seed=1)
    assert np.array_equal(first.events.time, again.events.time)
    assert first["N"].dtype == np.int64
