import pickle

import matplotlib
import numpy as np
import pytest
from scipy import linalg, optimize, stats

import jumpkit as jk
from jumpkit.testing import assert_mean

matplotlib.use("Agg")
STATES = np.arange(60)
DAYS, COUNTS = np.arange(1.0, 9), np.array([3, 5, np.nan, 9, 6, 12, 7, 8])


def counted(y, u, p, t):
    return stats.poisson.logpmf(y.count, u.X + 0.5)


SEEN = jk.Observations(DAYS, {"count": COUNTS}, counted)


def queue(**parts):
    jumps = [jk.MassActionJump("0 -> X", "birth"), jk.MassActionJump("X -> 0", "death")]
    return jk.JumpProblem(jumps, {"X": 0}, (0, 8), {"birth": 4.0, "death": 0.5}, **parts)


def forward(birth=4.0, death=0.5, after=lambda t, law: law, births=None):
    """The exact log-likelihood and filtered means."""
    law, total, means = np.eye(len(STATES))[0], 0.0, []
    for t, count in zip(DAYS, COUNTS, strict=True):
        rates = np.diag(np.full(59, births(t) if births else birth), 1) + np.diag(
            death * STATES[1:], -1
        )
        law = after(t, law @ linalg.expm(rates - np.diag(rates.sum(axis=1))))
        law = law * (1 if np.isnan(count) else stats.poisson.pmf(count, STATES + 0.5))
        total, law = total + np.log(law.sum()), law / law.sum()
        means.append(law @ STATES)
    return total, np.array(means)


def assert_unbiased(problem, seen, exact, n=200, runs=30, **options):
    found = [jk.particle_filter(problem, seen, n, seed=k, **options) for k in range(runs)]
    assert_mean(np.exp([each.log_likelihood - exact for each in found]), 1.0)
    return found


@pytest.mark.parametrize("aggregator", ["direct", "nrm"])
def test_the_likelihood_is_unbiased_and_knows_its_error(aggregator):
    exact, means = forward()
    found = assert_unbiased(queue(), SEEN, exact, 500, 60, aggregator=aggregator)
    spread = np.std([each.log_likelihood for each in found], ddof=1)
    assert np.mean([each.log_likelihood_error for each in found]) == pytest.approx(spread, rel=0.5)
    for own, mean in zip(np.transpose([each.mean("X") for each in found]), means, strict=True):
        assert_mean(own, mean)
    assert found[0].ess[2] == pytest.approx(500) and found[0].log_likelihoods[2] == 0


def test_a_callback_at_an_observation_acts_once_and_first():
    def dose(u, p, t):
        u.X += 3
        p.birth *= 0.5

    exact, _ = forward(
        after=lambda t, law: np.roll(law, 3 * (t == 4)), births=lambda t: 2 if t > 4 else 4
    )
    assert_unbiased(queue(callbacks=[jk.At(4, dose)]), SEEN, exact)
    idle = jk.When(lambda u, p, t: u.X > 1000, {"X": 1})
    assert_unbiased(queue(callbacks=[jk.At(4, dose), idle]), SEEN, exact, 100, 20)


def test_delays_are_carried_and_counters_reset():
    visit = jk.Jump(3.0, {"out": 1}, delay=1.0, on_start={"new": 1})
    problem = jk.JumpProblem([visit], {"new": 0, "out": 0}, (0, 3))
    values = {"new": [2, None, 4], "out": [0, 2, 3]}
    exactly = {
        "new": lambda y, u, p, t: 0.0 if y.new == u.new else -np.inf,
        "out": lambda y, u, p, t: 0.0 if y["out"] == u.out else -np.inf,
    }
    seen = jk.Observations([1, 2, 3], values, exactly, reset=["new", "out"])
    found = assert_unbiased(problem, seen, stats.poisson(3).logpmf([2, 3, 4]).sum(), 200, 20)
    assert found[0].mean("new")[[0, 2]] == pytest.approx([2, 4])


def test_a_stopped_particle_keeps_its_state():
    stop = jk.StopWhen(lambda u, p, t: u.n >= 1)
    problem = jk.JumpProblem([jk.Jump(1.0, {"n": 1})], {"n": 0}, (0, 2), callbacks=[stop])
    seen = jk.Observations([1, 2], {"n": [0, 0]}, lambda y, u, p, t: -u.n)
    exact = np.exp(-2) + (np.exp(-1) - np.exp(-2)) / np.e + (1 - np.exp(-1)) / np.e**2
    assert_unbiased(problem, seen, np.log(exact), 100, 20)


def test_a_flow_with_noise_agrees_with_the_kalman_filter():
    problem = jk.JumpProblem(
        [],
        {"x": 0.0},
        (0, 3),
        flow=lambda u, p, t: {"x": 1.0},
        noise=lambda u, p, t: {"x": 1.0},
        observables={"twice": lambda u, p, t: 2 * u.x},
    )
    times, heights = np.arange(4.0), np.array([0.3, 0.5, 2.8, 2.9])
    seen = jk.Observations(times, {"x": heights}, lambda y, u, p, t: stats.norm.logpdf(y.x, u.x))
    law = stats.multivariate_normal(times, np.minimum.outer(times, times) + np.eye(4))
    found = assert_unbiased(problem, seen, law.logpdf(heights), dt=0.1)[0]
    assert found.mean("twice") == pytest.approx(2 * found.mean("x"))


def test_history_is_carried():
    twice = jk.Jump(lambda u, p, t, history: 50.0 * (len(history[0]) < 2), {"n": 1}, upper=50.0)
    seen = jk.Observations([1, 2], {"y": [0, 0]}, lambda y, u, p, t: 0.0)
    found = jk.particle_filter(jk.JumpProblem([twice], {"n": 0}, (0, 2)), seen, 20, seed=1)
    assert found.mean("n") == pytest.approx([2, 2])


def test_a_hawkes_process_keeps_its_memory():
    model = jk.Hawkes(1.0, 0.8, jk.kernels.Exponential(1.0), (0, 3))
    seen = jk.Observations([1, 2, 3], {"y": [0, 0, 0]}, lambda y, u, p, t: -0.2 * u.N[0])
    counts = jk.ensemble(model, 200_000, seed=1, saveat=[1, 2, 3])["N"]
    assert_unbiased(model, seen, np.log(np.exp(-0.2 * counts.sum(axis=(1, 2))).mean()), 100, 20)


def test_a_density_that_cannot_be_traced_gives_the_same():
    slow = jk.Observations(
        DAYS, {"count": COUNTS}, lambda y, u, p, t: float(repr(float(counted(y, u, p, t))))
    )
    with pytest.warns(jk.SlowFunctionWarning, match="log density"):
        found = jk.particle_filter(queue(), slow, 50, seed=1)
    again = jk.particle_filter(queue(), pickle.loads(pickle.dumps(SEEN)), 50, seed=1)
    assert found.log_likelihood == pytest.approx(again.log_likelihood)
    assert [line.get_label() for line in found.plot().lines] == ["X", "count, observed"]


def test_the_fit_agrees_with_the_exact_maximum():
    def exact(birth):
        return forward(birth)[0]

    best = optimize.minimize_scalar(lambda x: -exact(x), bounds=(3, 6)).x
    error = 0.01 / np.sqrt(2 * exact(best) - exact(best + 0.01) - exact(best - 0.01))
    done = []
    fit = jk.fit(
        queue().replace(params={"birth": 1}), SEEN, "birth", n=500, seed=1, progress=done.append
    )
    assert fit.converged and 0 < done[0] < done[-1] <= 1 and "Monte Carlo" in str(fit)
    assert abs(fit.params["birth"] - best) < 4 * fit.monte_carlo_errors["birth"] < error / 2
    assert fit.errors["birth"] == pytest.approx(error, rel=0.1)
    assert abs(fit.log_likelihood - exact(best)) < 4 * fit.log_likelihood_error


def test_the_fit_follows_derived_values_and_the_densitys_parameters():
    problem = jk.JumpProblem(
        [jk.Jump(0.0, {"x": 1})],
        {"x": jk.Derived(lambda p: p.level)},
        (0, 8),
        {"level": 1.0, "variance": 1.0, "width": jk.Derived(lambda p: p.variance**0.5)},
    )
    heights = np.random.default_rng(1).normal(-1, 0.5, 40).reshape(2, 20)
    seen = jk.Observations(
        [1, 2], {"x": heights}, lambda y, u, p, t: stats.norm.logpdf(y.x, u.x, p.width).sum()
    )
    fit = jk.fit(problem, seen, ["level", "variance"], n=50, seed=1)
    assert list(fit.params.values()) == pytest.approx([heights.mean(), heights.var()], rel=0.01)
    assert fit.errors["level"] == pytest.approx(heights.std() / 40**0.5, rel=0.05)


@pytest.mark.parametrize("rate", [lambda u, p, t: p.a * p.b, lambda u, p, t: p.a + p.b])
def test_a_ridge_gives_no_errors(rate):
    jumps = [jk.Jump(rate, {"X": 1}), jk.MassActionJump("X -> 0", 0.5)]
    problem = jk.JumpProblem(jumps, {"X": 0}, (0, 8), {"a": 2.0, "b": 2.0})
    with pytest.warns(jk.JumpkitWarning, match="not converge"):
        fit = jk.fit(
            problem,
            SEEN,
            ["a", "b"],
            {"a": (0, None), "b": (0, None)},
            n=300,
            seed=1,
            iterations=10,
        )
    assert not fit.converged and np.isnan(list(fit.errors.values())).all()


def test_particles_that_all_die_name_the_time():
    seen = jk.Observations(
        [1, 2.5], {"X": [1, 500]}, lambda y, u, p, t: stats.binom.logpmf(y.X, u.X, 0.5)
    )
    with pytest.raises(jk.SimulationError, match=r"all 100 particles died at t=2\.5") as caught:
        jk.particle_filter(queue(), seen, 100, seed=1)
    assert caught.value.time == 2.5
    with pytest.raises(jk.SimulationError, match=r"died at t=2\.5"):
        jk.fit(queue(), seen, "birth", n=100, seed=1)
    with pytest.warns(jk.JumpkitWarning, match="t=1 the effective sample size"):
        jk.particle_filter(queue(), jk.Observations([1], {"count": [500]}, counted), 1000, seed=1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([2, 1], {"count": [1, 1]}, counted), "rise"),
        (([1, 2], {"count": [1]}, counted), "each of the 2 times"),
        (([1, 2], [1, 1], counted), "dict"),
        (([1, 9], {"count": [1, 1]}, counted), "outside the span"),
        (([1], {"cont": [1]}, counted), "Did you mean 'cont'"),
        (([1], {"count": [np.nan], "b": [1]}, counted), "t=1.*'count' is missing"),
        (([1], {"count": [1]}, lambda y, u, p, t: np.log(u.X - 2)), "nan at t=1.*X="),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(jk.JumpkitError, match=message):
        jk.particle_filter(queue(), jk.Observations(*arguments), 100, seed=1)


def test_influenza_in_a_boarding_school():
    jumps = [jk.MassActionJump("S + I -> 2 I", 1.9 / 763), jk.MassActionJump("I -> 0", 0.5)]
    in_bed = [1, 6, 26, 73, 222, 293, 258, 236, 191, 124, 69, 26, 11, 4]
    seen = jk.Observations(
        range(1, 15), {"B": in_bed}, lambda y, u, p, t: stats.poisson.logpmf(y.B, u.I)
    )
    assert_unbiased(jk.JumpProblem(jumps, {"S": 762, "I": 1}, (0, 14)), seen, -61.160216, 2000)
