"""A Hawkes process as an ordinary problem: its parameters, and its place among other jumps."""

import math
import pickle

import networkx
import numpy as np
import pytest
from scipy import integrate, linalg, sparse

import jumpkit as jk
from jumpkit.kernels import Exponential, PowerLaw, Step, SumOfExponentials
from jumpkit.plugin import compile_problem
from jumpkit.testing import assert_mean, assert_same_law
from jumpkit_hawkes import RandomGraph

W = np.array([[0.2, 0.0], [0.5, 0.1]])


def mean_count(baseline, weight, decay, end):
    """Of one node with an exponential kernel."""
    rate, slow = baseline / (1 - weight), decay * (1 - weight)
    return rate * end - (rate - baseline) * -math.expm1(-slow * end) / slow


def counts(problem, n=2000, aggregator="auto", name="N", **options):
    runs = jk.ensemble(problem, n, aggregator, seed=1, saveat=[problem.tspan[1]], **options)
    return runs[name][:, -1]


def one_node(end=5):
    return jk.Hawkes(1.0, 0.5, Exponential(2.0), (0, end))


@pytest.mark.parametrize(
    ("weights", "kernel", "expected"),
    [
        (0.5, Exponential(2), {"weights": 0.5, "decay": 2}),
        (W, PowerLaw(2, 3, lag=1), {"weights": W, "exponent": 2, "cutoff": 3, "lag": 1}),
        (sparse.coo_array(W), lambda s: 0.1, {"weights": [0.2, 0.5, 0.1]}),
        (
            networkx.DiGraph([(0, 1)]),
            Step([0, 1], [2]),
            {"weights": [1], "edges": [0, 1], "heights": [2]},
        ),
        ([W, W / 2], [Exponential(1), Exponential(3)], {"weights": [W, W / 2], "decay": [1, 3]}),
        (
            W,
            [[Exponential(1), None], [PowerLaw(2), Exponential(3)]],
            {"weights": W, "decay": [1, 3], "exponent": 2, "cutoff": 1},
        ),
        (
            W,
            SumOfExponentials([1, 2], [0.3, 0.4]),
            {"weights": W, "decays": [1, 2], "masses": [0.3, 0.4]},
        ),
        (RandomGraph(9, 0.3, 0.1, seed=1), Exponential(2), {"weights": 0.1, "decay": 2}),
    ],
)
def test_parameters_have_names_and_can_be_put_back(weights, kernel, expected):
    model = jk.Hawkes(1.5, weights, kernel, (0, 3))
    halved = model.replace(params={"weights": np.divide(model.params["weights"], 2)})
    for each in (model, pickle.loads(pickle.dumps(model)), halved.replace(params=model.params)):
        assert list(each.params) == ["baseline", *expected]
        for name, value in expected.items():
            np.testing.assert_array_equal(each.params[name], np.array(value, float), strict=True)
    assert (2 * halved.branching_matrix != model.branching_matrix).nnz == 0


@pytest.mark.parametrize("aggregator", ["auto", "coevolve", "inverse"])
def test_a_sweep_of_each_parameter(aggregator):
    model, rows = one_node(), np.array([(1, 0.5, 2), (3, 0, 1), (0.5, 0.8, 9)])
    sweep = dict(zip(("baseline", "weights", "decay"), np.repeat(rows, 1000, 0).T, strict=True))
    found = counts(model, 3000, aggregator, sweep=sweep).reshape(3, -1)
    for each, row in zip(found, rows, strict=True):
        assert_mean(each, mean_count(*row, 5))


def test_new_values_compile_nothing_unless_they_add_an_edge():
    model = jk.Hawkes([1, 2], W, Exponential(2.0), (0, 5))
    for problem in (model, model.extend()):
        program = compile_problem(problem)
        other = problem.replace(params={"baseline": [0, 1], "weights": W / 2, "decay": 3})
        assert compile_problem(other) is program
        full = problem.replace(params={"weights": W + 0.1})
        exact = counts(jk.Hawkes([1, 2], W + 0.1, Exponential(2.0), (0, 5)))
        assert_same_law(counts(full, aggregator="coevolve")[:, 0], exact[:, 0])


def test_bad_values_are_refused_in_a_larger_problem_too():
    for problem in (one_node(), one_node().extend()):
        for name, words in [("decay", "above 0"), ("weights", "relu"), ("baseline", "relu")]:
            with pytest.raises(jk.ModelError, match=words):
                problem.replace(params={name: -1.0})


def test_a_callback_changes_the_baseline():
    def silence(u, p, t):
        p.baseline = 0

    problem = one_node(60).extend(callbacks=[jk.At(4, silence)])
    assert_mean(counts(problem), 4 / (1 - 0.5))


def test_changed_weights_and_kernels_apply_to_all_the_past():
    def rewire(u, p, t):
        p.weights[0, 1], p.decay = 0.3, 0.5

    model = jk.Hawkes([1, 2], W, Exponential(2.0), (0, 4))
    problem, times = model.extend(callbacks=[jk.At(2, rewire)]), [[0.5, 1.5], [1.0, 2.5]]
    after = model.replace(params={"weights": [[0.2, 0.3], [0.5, 0.1]], "decay": 0.5})
    for t, same in [(1.9, model), (3.0, after)]:
        found = jk.diagnostics.intensity(times, t, problem)
        np.testing.assert_allclose(found, jk.diagnostics.intensity(times, t, same))
    runs = jk.ensemble(problem, 300, seed=1, events=True)
    assert_mean(runs["N"][:, -1, 0] - jk.diagnostics.compensator(runs, 4.0)[:, 0], 0)


def test_a_lag_cannot_change_in_a_run():
    def delay(u, p, t):
        p.lag = 2

    model = jk.Hawkes(1, 0.5, Exponential(2.0, lag=1), (0, 4))
    with pytest.raises(jk.ModelError, match="'lag' cannot change"):
        jk.solve(model.extend(callbacks=[jk.At(2, delay)]))


@pytest.mark.parametrize(
    "kernel",
    [
        SumOfExponentials([1, 3], [0.3, 0.4]),
        [[Exponential(1), None], [PowerLaw(2), Step([0, 1, 2], [0.2, 0.5])]],
    ],
)
def test_the_general_form_follows_every_parameter_from_the_past_on(kernel):
    model = jk.Hawkes([1, 2], W, kernel, (0, 4), past=[[-0.5], [-0.2, -0.1]])
    changes = {name: 1.25 * np.array(x) for name, x in model.params.items()}
    general = jk.JumpProblem([jk.Jump(0, {}), *model.jumps], model.u0, (0, 4))
    times, grid = [[0.5, 1.5], [1.0, 2.5]], [0.1, 1.2, 3.0]
    found = jk.diagnostics.intensity([[], *times], grid, general.replace(params=changes))
    exact = jk.diagnostics.intensity(times, grid, model.replace(params=changes))
    np.testing.assert_allclose(found[:, 1:], exact)


def test_a_table_of_many_kernels_with_few_decays_is_still_traced():
    decays = np.array([[1.0, 2, 1], [2, 2, 1], [1, 1, 2]])
    model = jk.Hawkes(1, np.full((3, 3), 0.2), [list(map(Exponential, x)) for x in decays], (0, 4))
    assert not compile_problem(model).uses_history
    times = [[0.5, 1.5], [1.0], [2.5]]
    for changes in ({}, {"decay": 3 - decays}):
        found = jk.diagnostics.intensity(times, 3.0, model.extend().replace(params=changes))
        exact = jk.diagnostics.intensity(times, 3.0, model.replace(params=changes))
        np.testing.assert_allclose(found, exact)


def test_two_processes_stay_apart():
    a, b = one_node(), jk.Hawkes([3, 3], 0.1 * np.eye(2), Exponential(5.0), (0, 5))
    for both in (
        jk.JumpProblem([*a.jumps, *b.jumps], {**a.u0, **b.u0}, (0, 5)),
        jk.JumpProblem([*a.jumps, *b.jumps], {}, (0, 5), {**a.params, **b.params}),
        jk.JumpProblem([*a.jumps, *b.jumps], {**b.u0, **a.u0}, (0, 5), {**b.params, **a.params}),
        a.extend(jumps=b.jumps, u0=b.u0, params=b.params).extend(),
    ):
        assert (both.params["decay"], both.params["decay_2"]) == (2, 5)
        assert [both.jump_name(k) for k in (0, 2)] == ["node[0]", "node_2[1]"]
        assert_mean(counts(both), mean_count(1, 0.5, 2, 5))
        assert_mean(counts(both, name="N_2")[:, 1], mean_count(3, 0.1, 5, 5))
    with pytest.raises(jk.ModelError, match="not clear whose"):
        jk.JumpProblem([*a.jumps, *b.jumps], {}, (0, 5), {**b.params, "baseline": 2})


def test_a_parameter_of_the_users_own_keeps_its_meaning():
    model, own = one_node(), {"decay": 0.01}
    with pytest.warns(jk.JumpkitWarning, match="decay_2"):
        problems = [jk.JumpProblem(model.jumps, model.u0, (0, 5), own), model.extend(params=own)]
    for problem in [*problems, jk.JumpProblem(model.jumps, model.u0, (0, 5), [0.01])]:
        assert_mean(counts(problem), mean_count(1, 0.5, 2, 5))
    with pytest.raises(jk.ModelError, match="bring the variable 'N'"):
        jk.JumpProblem(model.jumps, {"N": 100}, (0, 5))


@pytest.mark.parametrize("baseline", [lambda u, p, t: u.x, lambda i, u, p, t: u.x])
def test_a_baseline_follows_an_ode_that_the_events_feed(baseline):
    model = jk.Hawkes(baseline, 0.5, Exponential(2.0), (0, 3))
    problem = jk.JumpProblem(
        model.jumps, {"x": 4.0}, (0, 3), flow=lambda u, p, t: {"x": 0.1 * u.N[0] - u.x}
    )
    means = [[-1, 0, 0.1], [1, -1, 0], [1, 1, 0]]  # Of x, the input and N.
    assert_mean(counts(problem), (linalg.expm(3 * np.array(means)) @ [4, 0, 0])[2])


def test_a_baseline_that_reads_the_counts_runs_alone():
    model = jk.Hawkes(lambda u, p, t: 2.0 * (u.N[::-1] == 0), np.zeros((2, 2)), PowerLaw(2), (0, 9))
    assert (np.count_nonzero(counts(model, 200, stops=[]), axis=1) == 1).all()


def test_what_was_cut_to_the_span_follows_a_longer_one():
    bare = jk.Hawkes(1.0, 0.5, lambda s: 0.1 * np.exp(-0.1 * s), (0, 2)).extend()
    counts(bare, 2)
    assert_mean(counts(bare.replace(tspan=(0, 40)), 200), mean_count(1, 0.5, 0.1, 40))
    rising = jk.Hawkes(lambda t: np.sqrt(t), 0, PowerLaw(2), (0, 2)).extend()
    assert_mean(counts(rising.replace(tspan=(0, 9)), 200), integrate.quad(np.sqrt, 0, 9)[0])
