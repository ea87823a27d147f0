import pickle

import numpy as np
import pytest
from scipy import stats

import jumpkit as jk
from jumpkit import Jump, JumpProblem
from jumpkit import MassActionJump as Reaction
from jumpkit.testing import assert_law, assert_mean

QUEUE = JumpProblem(
    [Reaction("0 -> X", "birth"), Reaction("X -> 0", "death")],
    {"X": 0},
    (0, 2),
    {"birth": 10, "death": 1.0},
    observables={"flux": lambda u, p, t: p.birth * u.X},
)


def ends(pair, name, n=2000):
    return jk.ensemble(pair, n, seed=1, saveat=pair.tspan[1:])[name][:, 0]


def test_each_side_has_its_law_and_the_gap_is_that_of_the_extra_births():
    pair = pickle.loads(pickle.dumps(jk.couple(QUEUE, QUEUE.replace(params={"birth": 12}))))
    x, share = ends(pair, "X"), 1 - np.exp(-2)
    assert x.shape == (2000, 2) and x.dtype == np.int64
    assert_law(x[:, 0], stats.poisson(10 * share))
    assert_law(x[:, 1], stats.poisson(12 * share))
    assert_law(x[:, 1] - x[:, 0], stats.poisson(2 * share))
    assert (ends(pair, "flux") == x * [10, 12]).all()
    assert (np.diff(ends(pair.replace(params={"birth_2": 10}), "X")) == 0).all()


def test_equal_problems_have_equal_paths_whatever_they_draw():
    def kick(i, u, p, t, rng):
        u.x[i] += rng.normal()
        u.x[rng.integers(3)] *= 0.5

    def shake(u, p, t, rng):
        u.x[0] += rng.exponential()

    problem = JumpProblem(
        [
            jk.JumpFamily(3, lambda i, u, p, t: 1 + u.x[i] ** 2, kick),
            Reaction("2 A + c -> 0", 0.01, delay=0.2),
        ],
        {"x": np.zeros(3), "A": 20, "c": 5.5},
        (0, 2),
        flow=lambda u, p, t: {"x": -u.x, "c": 1.0},
        callbacks=[jk.At(1, shake), jk.When(lambda u, p, t: u.A < 15, {"x": 2})],
    )
    pair = jk.couple(problem, problem)
    x, left = ends(pair, "x", 300), ends(pair, "A", 300)
    assert x.std() > 0.1 and np.array_equal(x[..., 0], x[..., 1])
    assert np.array_equal(left[:, 0], left[:, 1])
    assert stats.ttest_ind(left[:, 0], ends(problem, "A", 1000)).pvalue > 1e-3


def test_a_side_that_stops_holds_its_state_while_the_other_goes_on():
    def problem(level):
        return JumpProblem(
            [Jump(2.0, {"n": 1})],
            {"n": 0, "age": 0.0},
            (0, 100),
            flow=lambda u, p, t: {"age": 1.0},
            callbacks=[jk.StopWhen(lambda u, p, t: u.n >= level)],
        )

    pair = jk.couple(problem(2), problem(5))
    assert (ends(pair, "n", 50) == [2, 5]).all()
    ages = ends(pair, "age", 500)
    assert ages == pytest.approx(ends(pair, "stopped", 500))
    assert_law(ages[:, 0], stats.gamma(2, scale=0.5))
    assert_law(ages[:, 1] - ages[:, 0], stats.gamma(3, scale=0.5))


def test_delays_that_come_to_differ_keep_their_laws():
    problem = JumpProblem([Jump(4.0, {"X": 1}, delay="wait")], {"X": 0}, (0, 3), {"wait": 1.0})
    x = ends(jk.couple(problem, problem).replace(params={"wait_2": 2.0}), "X")
    assert_law(x[:, 0], stats.poisson(8))
    assert_law(x[:, 1], stats.poisson(4))


@pytest.mark.filterwarnings("ignore::jumpkit.JumpkitWarning")
def test_each_side_has_its_own_history():
    def rate(u, p, t, history):
        return p.k * (len(history[1]) < 1)

    problem = JumpProblem(
        [Jump(1.0, {"other": 1}), jk.ConstantRateJump(rate, {"X": 1})],
        {"X": 0, "other": 0},
        (0, 1),
        {"k": 1.0},
    )
    x = ends(jk.couple(problem, problem.replace(params={"k": 2.0})), "X", 400)
    assert x.max() == 1
    assert_mean(x[:, 0], 1 - np.exp(-1))
    assert_mean(x[:, 1], 1 - np.exp(-2))


def test_refusals():
    with pytest.raises(jk.ModelError, match="same span"):
        jk.couple(QUEUE, QUEUE.replace(tspan=(0, 3)))
    with pytest.raises(jk.ModelError, match="same variables"):
        jk.couple(QUEUE, QUEUE.extend(u0={"Y": 0}))
    with pytest.raises(jk.ModelError, match="same jumps"):
        jk.couple(QUEUE, QUEUE.extend(jumps=[Reaction("X -> 0", 1.0)]))
    hawkes = jk.Hawkes(1.0, [[0.0]], jk.kernels.Exponential(1.0), (0, 1))
    pair = jk.couple(hawkes, hawkes)
    for change in (
        lambda: pair.replace(params={"weights_2": [[0.5]]}),
        lambda: pair.extend().replace(params={"weights_2": [[0.5]]}),
        lambda: jk.ensemble(pair, 2, sweep={"weights_2": [[[0.0]], [[0.5]]]}),
        lambda: jk.gradient(pair, lambda u, p, t: u.N, "weights_2"),
    ):
        with pytest.raises(jk.ModelError, match="couple it again"):
            change()


def test_a_hawkes_pair_with_a_callback():
    def raise_baseline(u, p, t):
        p.baseline = 3.0

    hawkes = jk.Hawkes(1.0, [[0.0]], jk.kernels.Exponential(1.0), (0, 2))
    counts = ends(jk.couple(hawkes, hawkes.extend(callbacks=[jk.At(1, raise_baseline)])), "N")
    assert_law(counts[:, 0, 0], stats.poisson(2))
    assert_law(counts[:, 0, 1] - counts[:, 0, 0], stats.poisson(2))
