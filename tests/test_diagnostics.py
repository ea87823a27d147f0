import math
from itertools import pairwise

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import integrate, stats

import jumpkit as jk
from jumpkit import diagnostics
from jumpkit.diagnostics import _hawkes
from jumpkit.kernels import Custom, Exponential, PowerLaw, Step, SumOfExponentials

WEIGHTS = np.array([[0.2, 0.0, 0.3], [0.4, 0.1, 0.0], [0.0, 0.25, 0.0]])
BASELINE = np.array([0.5, 0.2, 1.0])
SPAN = (2.0, 9.0)


def scattered(seed=0, count=25):
    """Events with no pattern: a formula must hold for any."""
    rng = np.random.default_rng(seed)
    time, mark = np.sort(rng.uniform(*SPAN, count)), rng.random(count)
    return jk.Events(time, rng.integers(3, size=count), mark, 3)


def by_definition(model, events, i, t):
    """The intensity as the docstring of `Hawkes` has it."""
    past = model.past_events
    time, node = np.append(past.time, events.time), np.append(past.node, events.jump)
    factors = model.productivity(events.mark) if model.marks else np.ones(len(events))
    factors = np.append(past.factor, factors) * (time < t)
    if ((node == i) & (time < t) & (t < time + model.refractory[i])).any():
        return 0.0
    total = model.baseline(i, t) if callable(model.baseline) else model.baseline[i]
    for weights, kernel in model.terms:
        total += (weights.toarray()[i, node] * factors) @ kernel(t - time)
    return model.scale[i] * model.link_function(total)


BOX, PAST = Step([0.1, 0.4, 0.9], [1.0, 0.5], lag=0.05), [[0.5, 1.9], [], [1.5]]
SIGNED = WEIGHTS * [1, 1, -4]
MODELS = {
    "exponential": dict(kernel=Exponential(2.0), scale=[1, 2, 0.5]),
    "lag and past": dict(kernel=Exponential(2.0, lag=0.15), past=PAST),
    "sum": dict(kernel=SumOfExponentials([0.5, 7.0], [0.6, 0.4])),
    "step": dict(kernel=BOX, past=PAST),
    "power law": dict(kernel=PowerLaw(1.2, 0.01, lag=0.15), past=PAST),
    "steep power law": dict(kernel=PowerLaw(40.0, 10.0)),
    "custom": dict(kernel=Custom(lambda s: s * math.exp(-s), 0.8, lag=0.15), past=PAST),
    "per edge": dict(kernel=[[Exponential(1.0), BOX, PowerLaw(2.0)]] * 3),
    "marks": dict(kernel=Exponential(2.0), marks=lambda rng: rng.random(), productivity=np.exp),
    "baseline": dict(kernel=BOX, baseline=lambda i, t: 1 + i + np.sin(3 * t)),
    "relu": dict(kernel=Exponential(2.0), weights=SIGNED, link="relu"),
    "own link": dict(kernel=BOX, weights=SIGNED, link=lambda x: math.log1p(math.exp(x))),
    "refractory": dict(kernel=Exponential(2.0), refractory=[0.15, 0, 0.45], past=PAST),
}


@pytest.mark.parametrize("name", MODELS)
def test_hawkes_formulas_match_the_definition(name):
    model = jk.Hawkes(**dict(baseline=BASELINE, weights=WEIGHTS, tspan=SPAN) | MODELS[name])
    events = scattered(count=12)
    times = np.append(events.time, [8.0, 2.0, 4.321])
    rates = np.array([[by_definition(model, events, i, t) for i in range(3)] for t in times])
    assert np.allclose(diagnostics.intensity(events, times, model), rates, rtol=1e-11, atol=0)

    kinks = np.add.outer([0.5, 1.5, 1.9, *events.time], [0, 0.15, 0.45, 0.95])
    cuts = np.unique(np.append(kinks, [5.0, *SPAN]).clip(*SPAN))
    areas = [
        integrate.quad(lambda t: by_definition(model, events, 0, t), *piece, epsabs=1e-10)[0]
        for piece in pairwise(cuts)
    ]
    found = diagnostics.compensator(events, cuts[1:], model, jumps=0)
    assert np.allclose(found, np.cumsum(areas), rtol=1e-7, atol=1e-9)

    with np.errstate(divide="ignore"):
        logs = np.log(rates[np.arange(12), events.jump]).sum()
    expected = logs - diagnostics.compensator(events, problem=model).sum()
    assert diagnostics.log_likelihood(events, model) == pytest.approx(expected, rel=1e-9)


def test_taking_nodes_in_groups_changes_nothing(monkeypatch):
    model, events = jk.Hawkes(BASELINE, WEIGHTS, BOX, SPAN), scattered()
    together = diagnostics.compensator(events, [3, 8], model)
    monkeypatch.setattr(_hawkes, "_KICKS_AT_ONCE", 1)
    assert np.allclose(diagnostics.compensator(events, [3, 8], model), together, rtol=1e-14)


def test_an_ended_step_leaves_exactly_nothing():
    model = jk.Hawkes(0.0, [[0.1]], Step([0, 0.7, 1.1], [0.3, 0.1]), (0, 9), past=[[-0.3, -0.1]])
    assert diagnostics.intensity([0.2, 0.3], 5.0, model, jumps=0) == 0
    assert diagnostics.log_likelihood([0.2, 0.3, 5.0], model) == -math.inf


def test_log_likelihood_matches_hawkes_rs():
    peer = pytest.importorskip("hawkes.multivariate")
    model, events = jk.Hawkes(BASELINE, WEIGHTS, Exponential(2.0), (0, 9)), scattered(count=300)
    theirs = peer.negative_log_likelihood(
        peer.Parameters(BASELINE, WEIGHTS, 2.0), events.by_jump(), 9.0
    )
    assert diagnostics.log_likelihood(events, model) == pytest.approx(-theirs, rel=1e-12)


def test_a_million_events_take_no_double_sum():
    """With events at the whole times, the sums over the past have closed forms."""
    count, times = 10**6, np.arange(1.0, 10**6 + 1)
    model = jk.Hawkes(1.0, [[0.5]], Exponential(1e-5), (0, count))
    expected = count + 0.5 * (count - math.expm1(-1e-5 * count) / math.expm1(-1e-5))
    assert diagnostics.compensator([times], problem=model, jumps=0) == pytest.approx(expected, 1e-9)


@pytest.fixture(scope="module")
def network():
    model = jk.Hawkes(BASELINE, WEIGHTS, Exponential(2.0), (0, 2000))
    return model, jk.solve(model, seed=1)


def test_the_right_hawkes_model_passes_and_wrong_ones_fail(network):
    model, sol = network
    assert diagnostics.ogata_tests(sol).p_value > 1e-3
    for change in ({"weights": WEIGHTS.T}, {"kernel": Exponential(20.0)}, {"scale": 1.15}):
        wrong = model.replace(**change)
        assert diagnostics.ogata_tests(sol, wrong).p_value < 1e-6
        assert diagnostics.log_likelihood(sol, wrong) < diagnostics.log_likelihood(sol)


@pytest.fixture(scope="module")
def poisson():
    return jk.JumpProblem(jk.Jump("rate", {"n": 1}), {"n": 0}, (0, 2000), {"rate": 1.0})


def test_each_test_finds_its_own_fault(poisson):
    rng = np.random.default_rng(0)
    gaps = rng.exponential(size=2000)

    def tests(gaps):
        return diagnostics.ogata_tests(np.cumsum(gaps) * 1999 / gaps.sum(), poisson)

    assert tests(gaps).p_value > 1e-3
    regular = tests(rng.gamma(2.0, size=2000))
    assert regular.exponential < 1e-9 and regular.uniform > 1e-3
    drifting = tests(gaps[np.argsort(gaps + 4 * rng.normal(size=2000))])
    assert drifting.uniform < 1e-4 and drifting.exponential > 1e-3
    paired = tests(rng.permutation(np.sort(gaps).reshape(-1, 2)).ravel())
    assert paired.independent[0, 0] < 1e-9 and paired.exponential > 1e-3
    assert diagnostics.ogata_tests([], poisson).p_value < 1e-9


def test_p_values_are_uniform_under_the_right_model():
    rng = np.random.default_rng(0)
    model = jk.Hawkes(1.0, np.zeros((400, 400)), Exponential(1.0), (0, 120))
    events = [rng.uniform(0, 120, rng.poisson(120)) for _ in range(400)]
    tests = diagnostics.ogata_tests(events, model, lags=2)
    for p_values in (tests.exponential, tests.uniform, *tests.independent.T):
        assert stats.kstest(p_values, "uniform").pvalue > 1e-3


def test_short_paths_are_joined_without_bias(poisson):
    runs = jk.ensemble(poisson.replace(tspan=(0, 1.5)), 600, "direct", seed=1, events=True)
    pooled = np.concatenate([np.diff(path.events.time, prepend=0) for path in runs])
    assert stats.kstest(pooled, "expon").pvalue < 1e-9
    joined = np.concatenate([1.5 * k + path.events.time for k, path in enumerate(runs)])
    assert np.allclose(diagnostics.rescaled_times(runs, jumps=0), joined)


def dose(u, p, t):
    u.X += 5


def test_reactions_with_a_callback_and_a_delay():
    jumps = [
        jk.MassActionJump("0 -> X", 4.0, name="birth", delay=0.3),
        jk.MassActionJump("2 X -> X", "k", name="merge"),
    ]
    problem = jk.JumpProblem(jumps, {"X": 3}, (0, 10), {"k": 0.5}, callbacks=jk.At([0, 4], dose))
    sol = jk.solve(problem, "direct", seed=1)
    area = (sol["X"] * (sol["X"] - 1) / 2)[:-1] @ np.diff(sol.t)
    assert np.allclose(diagnostics.compensator(sol), [40, 0.5 * area], rtol=1e-12)
    other = problem.replace(params={"k": 2.0})
    assert np.allclose(diagnostics.compensator(sol.events, problem=other), [40, 2 * area], 1e-12)
    assert diagnostics.intensity(sol, 0.0, jumps="merge") == 0.5 * 28
    residuals = diagnostics.martingale_residuals(sol, [0, 10])
    assert np.allclose(residuals, [[0, 0], sol.events.counts() - np.array([40, 0.5 * area])])
    impossible = [[], np.linspace(0.1, 1, 8)]
    assert diagnostics.log_likelihood(impossible, problem) == -math.inf
    with pytest.raises(jk.ModelError, match="'merge' at t=1 is impossible"):
        diagnostics.rescaled_times(impossible, problem)


def test_many_jumps_use_the_dependency_graph():
    jumps = [jk.MassActionJump(f"X{k} -> X{(k + 1) % 40}", 1.0) for k in range(40)]
    u0 = {f"X{k}": 2 for k in range(40)} | {"X": 0}
    jumps.append(jk.Jump(lambda u, p, t: u.X * t, {"X0": 1}))
    sol = jk.solve(jk.JumpProblem(jumps, u0, (0, 3), callbacks=jk.At(1, dose)), seed=1)
    expected = [sol[f"X{k}"][:-1] @ np.diff(sol.t) for k in range(40)] + [5 * 4]
    assert np.allclose(diagnostics.compensator(sol), expected, rtol=1e-10)


def test_a_pulse_and_a_history():
    def rate(u, p, t, history):
        return 50.0 * (3.0 < t < 3.3) + np.exp(history[0] - t).sum() + 0.1

    times = np.array([1.0, 3.1, 3.2, 10.0])  # The last is at the very end.
    problem = jk.JumpProblem(jk.Jump(rate, {"n": 1}), {"n": 0}, (0, 10))
    area = 15 + 1 - np.expm1(times - 10).sum()
    rates = [50 * (3 < t < 3.3) + np.exp(times[times < t] - t).sum() + 0.1 for t in times]
    assert diagnostics.log_likelihood(times, problem) == pytest.approx(np.log(rates).sum() - area)


def neuron(reset):
    return jk.JumpProblem(
        jk.Jump(lambda u, p, t: p.gain * u.v**2, reset, name="spike"),
        {"v": 0.0},
        (0, 400),
        {"gain": 3.0},
        flow=lambda u, p, t: {"v": 1 - u.v},
    )


def neuron_gaps(sol):
    """The integral of 3 v**2 between spikes, where v = 1 - (1 - v0) exp(-s)."""
    times = np.append(0, sol.events.time)
    short, s = 1 - sol(times[:-1])["v"], np.diff(times)
    return 3 * (s + 2 * short * np.expm1(-s) - short**2 * np.expm1(-2 * s) / 2)


def test_an_ode_is_driven_by_the_events_alone():
    def reset(u, p, t):
        u.v = 0.0

    sol = jk.solve(problem := neuron(reset), seed=1)
    for data, options in ((sol, {}), (sol.events, {}), (sol.events, {"stops": [7.7, 90]})):
        rescaled = diagnostics.rescaled_times(data, problem, jumps="spike", **options)
        assert np.allclose(np.diff(rescaled, prepend=0), neuron_gaps(sol), rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("aggregator", ["coevolve", "chv"])
def test_random_affects_are_read_from_the_solution(aggregator):
    def reset(u, p, t, rng):
        u.v = rng.uniform(0, 0.5)

    sol = jk.solve(problem := neuron(reset), aggregator, seed=1, solver="tsit5")
    rescaled = diagnostics.rescaled_times(sol, jumps=0)
    assert np.allclose(np.diff(rescaled, prepend=0), neuron_gaps(sol), rtol=1e-5, atol=1e-7)
    assert diagnostics.ogata_tests(sol).p_value > 1e-3
    assert diagnostics.ogata_tests(sol, problem.replace(params={"gain": 4.5})).p_value < 1e-6
    with pytest.raises(jk.ModelError, match="affect of 'spike' is random"):
        diagnostics.log_likelihood(sol.events, problem)


def test_a_path_that_was_cut_short_ends_there(poisson):
    sol = jk.solve(poisson, "direct", seed=1, max_events=5, saveat=1.0, events=True)
    assert diagnostics.log_likelihood(sol) == pytest.approx(-sol.events.time[-1])


def test_each_path_of_a_sweep_has_its_own_parameters(poisson):
    runs = jk.ensemble(poisson, 2, "direct", sweep={"rate": [0.1, 0.2]}, seed=1, events=True)
    assert np.allclose(diagnostics.compensator(runs), [[200], [400]])


def test_events_are_matched_to_jumps_by_name(tmp_path):
    jumps = [jk.Jump(2.0, {"n": 1}, name="up"), jk.Jump(3.0, {"n": -1}, name="down")]
    problem, path = jk.JumpProblem(jumps, {"n": 0}, (0, 1)), tmp_path / "events.csv"
    path.write_text("time,node\n0.1,up\n0.2,up\n0.3,down\n")
    assert diagnostics.log_likelihood(jk.read_events(path), problem) == pytest.approx(
        math.log(12) - 5
    )
    path.write_text("time,node\n0.1,up\n0.3,donw\n")
    with pytest.raises(jk.ModelError, match="Did you mean 'down'"):
        diagnostics.log_likelihood(jk.read_events(path), problem)


def test_qq_plot(network):
    model, sol = network
    right = diagnostics.qq_plot(sol, ax=Figure().subplots())
    wrong = diagnostics.qq_plot(sol, model.replace(scale=1.5), jumps=[1], ax=Figure().subplots())
    assert [line.get_label() for line in right.lines[1:]] == ["node[0]", "node[1]", "node[2]"]
    for ax, slope in ((right, 1), (wrong, 1.5)):
        assert np.interp(1.0, *ax.lines[-1].get_data()) == pytest.approx(slope, rel=0.1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: diagnostics.log_likelihood(scattered()), "problem="),
        (lambda m: diagnostics.log_likelihood([[3.0]], m), "each of the 3 jumps"),
        (lambda m: diagnostics.log_likelihood([[1.0], [], []], m), "outside the problem's span"),
        (lambda m: diagnostics.log_likelihood([[math.nan], [], []], m), "outside"),
        (lambda m: diagnostics.intensity(scattered(), 10, m), "outside the path"),
        (lambda m: diagnostics.intensity(scattered(), 5, m, jumps=3), "no jump 3"),
        (lambda m: diagnostics.compensator(scattered(), 5, m, rtoll=1), "Did you mean 'rtol'"),
        (lambda m: diagnostics.qq_plot([[], [], []], m), "no events"),
        (
            lambda m: diagnostics.compensator([[3], [], []], 5, m.replace(marks=lambda rng: 1)),
            "mark",
        ),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(jk.ModelError, match=message):
        call(jk.Hawkes(BASELINE, WEIGHTS, Exponential(2.0), SPAN))


def test_a_negative_rate_is_an_error():
    problem = jk.JumpProblem(jk.Jump(lambda u, p, t: 1 - t, {"n": 1}), {"n": 0}, (0, 2))
    with pytest.raises(jk.RateError, match=r"is -.* at t=1"):
        diagnostics.compensator([0.5], problem=problem)


@pytest.mark.parametrize(
    ("jumps", "state", "end"),
    [
        (jk.JumpFamily(40, lambda i, u, p, t: u.a[i], {"a": -1}), {"a": np.ones(40)}, 1),
        (
            [jk.MassActionJump("S + I -> 2 I", 0.02), jk.MassActionJump("I -> 0", 1)],
            {"S": 99, "I": 1},
            100,
        ),
    ],
)
def test_the_true_model_is_seldom_rejected_when_events_end_their_own_rates(jumps, state, end):
    problem = jk.JumpProblem(jumps, state, (0, end))
    tests = [jk.diagnostics.ogata_tests(jk.solve(problem, seed=k)) for k in range(100)]
    assert sum(each.p_value < 0.05 for each in tests) <= 13  # At 5%, more has a chance of 0.0005.
