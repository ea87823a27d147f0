import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import jumpkit as jk

TIMES = np.sort(np.random.default_rng(1).uniform(0, 50, 200))


def counting(rate, end=50, **params):
    return jk.JumpProblem([jk.Jump(rate, {"n": 1}, name="event")], {"n": 0}, (0, end), params)


def birth_death(end=200):
    jumps = [jk.MassActionJump("0 -> X", "birth"), jk.MassActionJump("X -> 0", "death")]
    return jk.JumpProblem(jumps, {"X": 0}, (0, end), {"birth": 2, "death": 0.5})


@pytest.mark.parametrize("start", [1e-5, 1.0, 1e4])
def test_rate_constants_are_counts_over_exposures(start):
    sol = jk.solve(birth_death(), seed=1)
    counts, exposure = sol.events.counts(), sol["X"][:-1] @ np.diff(sol.t)
    problem = birth_death().replace(params={"birth": start, "death": 1 / start})
    fit = jk.fit(problem, sol, ["birth", "death"])
    best = counts / [200, exposure]
    assert fit.converged and not fit.notes
    assert list(fit.params.values()) == pytest.approx(best, rel=1e-4)
    assert list(fit.errors.values()) == pytest.approx(best / np.sqrt(counts), rel=1e-3)
    assert fit.log_likelihood == pytest.approx(jk.diagnostics.log_likelihood(sol, fit.problem))
    assert f"{fit.params['death']:.6g}" in str(fit).splitlines()[2]


def test_trials_may_come_in_any_form():
    problem = birth_death(5)
    paths = jk.ensemble(problem, 20, seed=1, events=True)
    births = sum(path.events.counts()[0] for path in paths)
    for data in (paths, list(paths), [path.events.by_jump() for path in paths]):
        assert jk.fit(problem, data, "birth").params["birth"] == pytest.approx(births / 100, 1e-4)
    assert jk.fit(counting("k", k=1.0), [TIMES, TIMES[:50]], "k").params["k"] == pytest.approx(
        2.5, 1e-4
    )


def test_a_trial_ends_where_its_path_did():
    sol = jk.solve(counting("k", k=3.0), seed=1, max_events=40)
    assert jk.fit(sol.problem, sol, "k").params["k"] == pytest.approx(40 / sol.t_end, rel=1e-4)


def test_a_plain_sequence_is_called_p_and_may_be_masked():
    problem = jk.JumpProblem(
        [jk.Jump(lambda u, p, t: p[0] * p[1], {0: 1})], [0], (0, 50), [1.0, 2.0]
    )
    fit = jk.fit(problem, TIMES, "p", mask={"p": [True, False]})
    assert fit.params["p"] == pytest.approx([2, 2], rel=1e-4)
    assert fit.errors["p"] == pytest.approx([2 / np.sqrt(200), 0], rel=1e-3)


def test_a_parameter_may_change_sign():
    problem = counting(lambda u, p, t: np.exp(p.a + p.b * t), a=1.0, b=0.1)
    times = TIMES[::20] ** 2 / 50
    b = optimize.brentq(lambda b: 50 / -np.expm1(-50 * b) - 1 / b - times.mean(), -1, -1e-4)
    fit = jk.fit(problem, times, ["a", "b"])
    a = np.log(len(times) * b / np.expm1(50 * b))
    assert a < 0 and list(fit.params.values()) == pytest.approx([a, b], abs=1e-4)


def test_a_bound_that_was_guessed_wrongly_is_dropped():
    problem = counting(lambda u, p, t: p.a + p.b * t, a=1.0, b=0.0).replace(tspan=(40, 50))
    truth = problem.replace(params={"a": -350.0, "b": 10.0})
    fit = jk.fit(problem, jk.solve(truth, seed=1), ["a", "b"])
    assert fit.converged and abs(fit.params["a"] + 350) < 4 * fit.errors["a"] < 350


def test_intervals_cover_for_a_hazard_on_a_flow():
    def reset(u, p, t):
        u.v = 0.0

    neuron = jk.JumpProblem(
        [jk.Jump(lambda u, p, t: np.exp(p.slope * (u.v - 1)), reset)],
        {"v": 0.0},
        (0, 150),
        {"drive": 1.2, "slope": 4.0},
        flow=lambda u, p, t: {"v": p.drive - u.v},
    )
    fits = [jk.fit(neuron, jk.solve(neuron, seed=k), ["drive", "slope"]) for k in range(20)]
    for name, truth in neuron.params.items():
        scores = np.array([(fit.params[name] - truth) / fit.errors[name] for fit in fits])
        assert 0.001 < stats.chi2(20).cdf(scores @ scores) < 0.999


def test_a_sum_over_history_is_fitted_by_differences():
    def rate(u, p, t, history):
        return p.baseline + p.weights * 2 * np.exp(-2 * (t - history[0])).sum()

    model = jk.Hawkes(1.0, 0.5, jk.kernels.Exponential(2.0), (0, 40))
    times, names = jk.solve(model, seed=2).events.time, ["baseline", "weights"]
    fit, right = (
        jk.fit(counting(rate, 40, baseline=1.0, weights=0.2), times, names),
        jk.fit(model, times, names),
    )
    assert "differences" in fit.notes[0]
    assert fit.params == pytest.approx(right.params, rel=1e-3)
    assert fit.errors == pytest.approx(right.errors, rel=1e-2)


def test_a_bound_is_reported_and_has_no_error():
    with pytest.warns(jk.JumpkitWarning, match="On a bound.*: k"):
        fit = jk.fit(counting("k", k=1.0), TIMES, "k", {"k": (None, 3)})
    assert fit.converged and fit.params["k"] == 3 and np.isnan(fit.errors["k"])
    with pytest.warns(jk.JumpkitWarning, match="On a bound.*: death"):
        fit = jk.fit(birth_death(50), [TIMES, []], ["birth", "death"])
    assert fit.params["death"] == 0 and fit.errors["birth"] == pytest.approx(4 / 200**0.5, 1e-3)


@pytest.mark.parametrize(
    ("rate", "lost"),
    [
        (lambda u, p, t: p.a * p.b * np.exp(p.c * t), "a, b"),
        (lambda u, p, t: (p.a + p.b) * np.exp(p.c * t), "a, b"),
        (lambda u, p, t: np.hypot(p.a, p.b) * np.exp(p.c * t), "a, b"),
        (lambda u, p, t: p.a * np.exp(p.c * t), "b"),
    ],
)
def test_parameters_that_cannot_be_told_apart_have_no_errors(rate, lost):
    with pytest.warns(jk.JumpkitWarning, match=f"do not determine {lost}:"):
        fit = jk.fit(counting(rate, a=1.0, b=2.0, c=0.0), TIMES, ["a", "b", "c"])
    assert np.isnan(fit.errors["b"])
    assert fit.errors["c"] == pytest.approx(np.sqrt(12 / 200) / 50, rel=0.02)


def test_a_maximum_at_infinity_has_no_error():
    with pytest.warns(jk.JumpkitWarning, match="do not determine a|not converge"):
        fit = jk.fit(counting(lambda u, p, t: np.exp(p.a), a=0.0), [[]], "a")
    assert np.isnan(fit.errors["a"])


def test_a_rate_is_not_let_below_zero_between_events():
    problem = counting(lambda u, p, t: p.a + p.b * t, a=1.0, b=0.0)
    with pytest.warns(jk.JumpkitWarning, match="not converge"):
        fit = jk.fit(problem, TIMES / 5, ["a", "b"])
    assert not fit.converged and np.isnan(fit.errors["a"])
    assert fit.params["a"] + 50 * fit.params["b"] > -1e-2


def scatter(u, p, t, rng):
    u.n += rng.random()


@pytest.mark.parametrize(
    ("problem", "data", "names", "options", "message"),
    [
        (birth_death(), [[2.0], [1.0]], "birth", {}, "'X -> 0' at t=1 is impossible"),
        (birth_death(), [[[1.0], []], [[2.0], [1.5]]], "birth", {}, "in trial 1.*t=1.5"),
        (birth_death(), [[1.0], []], "brith", {}, "Did you mean 'birth'"),
        (birth_death(), [[1.0], []], [], {}, "at least one"),
        (birth_death(), [[1.0], []], "birth", {"bounds": {"birth": (3, 4)}}, "starts at 2"),
        (birth_death(), [[1.0], []], "birth", {"bounds": {"death": (0, 4)}}, "no fitted parameter"),
        (birth_death(), [[1.0], []], "birth", {"mask": {"birth": False}}, "nothing to fit"),
        (birth_death(), [[1.0], []], "birth", {"n": 5}, "no option 'n'"),
        (counting("k", k=jk.Derived(lambda p: p.a), a=1.0), TIMES, "k", {}, "derived"),
        (counting(lambda u, p, t: 1.0 + (t > p.a), a=9.0), TIMES, "a", {}, "moves a threshold"),
        (
            counting(lambda u, p, t: np.exp(p.a), a=0.0),
            TIMES,
            "a",
            {"penalty": {"a": 1}},
            "lower bound",
        ),
        (
            jk.JumpProblem(
                [jk.Jump(lambda u, p, t: p.k + u.n, scatter)], {"n": 0.0}, (0, 50), {"k": 1.0}
            ),
            TIMES,
            "k",
            {},
            "is random",
        ),
    ],
)
def test_refusals(problem, data, names, options, message):
    with pytest.raises(jk.ModelError, match=message):
        jk.fit(problem, data, names, **options)


def test_progress_is_reported():
    seen = []
    jk.fit(counting("k", k=1.0), TIMES, "k", progress=seen.append)
    assert seen and seen == sorted(seen) and seen[-1] <= 1


@pytest.mark.parametrize("doubles", [False, True])
def test_the_likelihood_is_a_jax_function(doubles):
    f = jk.likelihood(counting("k", k=1.0), TIMES)
    with jax.enable_x64(doubles):
        rates, tolerance = jnp.array([2.0, 5.0, -1.0]), 1e-12 if doubles else 1e-6
        values, slopes = jax.jit(jax.vmap(jax.value_and_grad(f)))({"k": rates})
        assert np.array(values) == pytest.approx(
            [200 * np.log(2) - 100, 200 * np.log(5) - 250, -np.inf], tolerance
        )
        assert np.array(slopes["k"]) == pytest.approx([50, -10, 0], tolerance)
        assert float(f({"k": 2})) == values[0]
        with pytest.raises(jk.ModelError, match="second derivatives"):
            jax.hessian(f)({"k": 2.0})
        with pytest.raises(jk.ModelError, match="shape"):
            f({"k": rates})


def test_single_precision_is_warned_of_when_it_matters():
    with jax.enable_x64(False), pytest.warns(jk.JumpkitWarning, match="jax_enable_x64"):
        jk.likelihood(counting("k", k=1e5), TIMES)({"k": 1.0})


def test_a_rate_written_in_jax_is_compiled_under_jit():
    f = jk.likelihood(counting(lambda u, p, t: jnp.exp(p.a), a=0.0), TIMES)
    assert float(jax.jit(jax.grad(f))({"a": 0.0})["a"]) == pytest.approx(150)
