"""Thresholds, doses and ties."""

import math
import pickle

import numpy as np
import pytest
from scipy import stats

import jumpkit as jk
from jumpkit.testing import assert_law, assert_mean
from tiers import ways

NOISE = jk.Jump(1.0, {"n": 1})


def relaxing(*callbacks, end=100, **more):
    state = {"n": 0, "hits": 0, "v": 0.0}
    flow = lambda u, p, t: {"v": 2 - u.v}  # noqa: E731
    return jk.JumpProblem(NOISE, state, (0, end), flow=flow, callbacks=callbacks, **more)


def hit_times(problem, **options):
    sol = jk.solve(problem, seed=1, **options)
    return sol.t[1:][np.diff(sol["hits"]) > 0]


@pytest.mark.parametrize(
    ("condition", "times"),
    [
        (lambda u, p, t: t == 5, [5]),
        (lambda u, p, t: t % 24 == 0, [24, 48, 72, 96]),
        (lambda u, p, t: t % 0.7 == 0 and 1 < t < 3, [1.4, 2.1, 2.8]),
        (lambda u, p, t: t in [0.001, 99.9], [0.001, 99.9]),
        (lambda u, p, t: t in {3, 7.5}, [3, 7.5]),
        (lambda u, p, t: t in np.array([3, 7.5]), [3, 7.5]),
        (lambda u, p, t: np.sin(t / 10) == 0.5 and t < 60, [10 * np.pi / 6, 50 * np.pi / 6]),
        (lambda u, p, t: u.v == 1, [math.log(2)]),
        (lambda u, p, t: not abs(u.v - 1.5), [math.log(4)]),
        (lambda u, p, t: int(t) == 5, [5]),
    ],
)
def test_an_equality_fires_at_the_crossing(condition, times):
    assert hit_times(relaxing(jk.When(condition, {"hits": 1}))) == pytest.approx(times, rel=1e-6)


def test_an_equality_stops_a_run_or_is_refused_or_warned_of():
    assert jk.solve(relaxing(jk.StopWhen(lambda u, p, t: t == 5))).t_end == 5
    noisy = relaxing(jk.StopWhen(lambda u, p, t: u.v == 1), noise=lambda u, p, t: {"v": 1})
    with pytest.raises(jk.ModelError, match="Use an inequality"):
        jk.solve(noisy)
    with pytest.warns(jk.JumpkitWarning) as caught:
        jk.solve(relaxing(jk.StopWhen(lambda u, p, t: float(str(t)) == 5.01)))
    assert any("holds an `==`" in str(each.message) for each in caught)


def ball(condition, kept=0.5, floor=0.0, rests=0.0, end=30):
    def bounce(u, p, t):
        u.v *= -kept
        if abs(u.v) < rests:
            u.v = p.g = 0

    return jk.JumpProblem(
        NOISE,
        {"x": floor + 1.0, "v": 0.0, "n": 0},
        (0, end),
        {"g": 9.8},
        flow=lambda u, p, t: {"x": u.v, "v": -p.g},
        callbacks=jk.When(condition, bounce, name="bounce"),
    )


@pytest.mark.filterwarnings("ignore::jumpkit.SlowFunctionWarning")
@pytest.mark.parametrize(
    "problem",
    [
        ball(lambda u, p, t: u.x < 0),
        ball(lambda u, p, t: u.x <= 0, 0.95),
        ball(lambda u, p, t: u.x < 0, 0.01),
        ball(lambda u, p, t: u.x < 1000, 0.8, 1000),
        ball(lambda u, p, t: u.x == 0),
        ball(lambda u, p, t: u.x < 0 and u.v < 0),
        ball(lambda u, p, t: float(str(u.x)) < 0),
    ],
)
def test_firings_that_pile_up_are_an_error(problem):
    with pytest.raises(jk.ExplosionError, match=r"'bounce'.*hysteresis"):
        jk.solve(problem, seed=1, saveat=1)


def test_a_ball_may_come_to_rest():
    sol = jk.solve(ball(lambda u, p, t: u.x < 0, rests=1e-6), seed=1)
    assert sol.status == "finished" and abs(sol["x"][-1]) < 1e-9
    top = jk.solve(ball(lambda u, p, t: u.x == 0, end=1.1), saveat=[2 * math.sqrt(2 / 9.8) * 0.75])
    assert top["x"] == pytest.approx([0.25])


def relay(gap, start=0.0):
    def switch(power):
        def affect(u, p, t):
            u.power = power

        return affect

    callbacks = [
        jk.When(lambda u, p, t: u.x > 0.5 + gap, switch(-1), name="off"),
        jk.When(lambda u, p, t: u.x < 0.5 - gap, switch(1), name="on"),
    ]
    flow = lambda u, p, t: {"x": u.power - 0.1 * u.x}  # noqa: E731
    state = {"x": start, "power": 1, "n": 0}
    return jk.JumpProblem(NOISE, state, (0, 2), flow=flow, callbacks=callbacks)


@pytest.mark.parametrize("start", [0.0, 0.5])
def test_a_relay_needs_hysteresis(start):
    with pytest.raises(jk.ExplosionError, match=r"'o(n|ff)' chatters.*hysteresis"):
        jk.solve(relay(0, start), saveat=1)
    assert jk.solve(relay(1e-5, start), saveat=1)["x"][-1] == pytest.approx(0.5, abs=1.1e-5)


@pytest.mark.parametrize(
    "slope", [lambda x: 0.3 - (1.0 if x > 0 else 0.0), lambda x: -np.sign(x - 0.5)]
)
def test_a_flow_that_slides_says_so(slope):
    problem = jk.JumpProblem([], {"x": 1.0}, (0, 1000), flow=lambda u, p, t: {"x": slope(u.x)})
    with pytest.raises(jk.IntegrationError, match=r"slides along a threshold.*'x'"):
        jk.solve(problem, saveat=100)


def double(u, p, t):
    u.x *= 2


@pytest.mark.parametrize(
    ("callbacks", "result"),
    [
        ([jk.At(1, {"x": 1}), jk.When(lambda u, p, t: t >= 1, double)], 4),
        ([jk.When(lambda u, p, t: t >= 1, double), jk.At(1, {"x": 1})], 3),
        ([jk.At(1, {"x": 1}), jk.When(lambda u, p, t: t == 1, double)], 4),
        ([jk.At(0.1 * 3, {"x": 1}), jk.At(0.3, double)], 4),
        ([jk.At(0.1 * 3, {"x": 1}), jk.When(lambda u, p, t: t >= 0.3, double)], 4),
        ([jk.At("when", {"x": 1}), jk.At(1, double)], 4),
        ([jk.At(1, double), jk.At("when", {"x": 1})], 3),
        ([jk.At(1, {"x": 1}), jk.StopWhen(lambda u, p, t: t >= 1), jk.At(1, double)], 2),
    ],
)
def test_ties_fire_in_the_order_of_the_list(callbacks, result):
    problem = jk.JumpProblem([], {"x": 1.0}, (0, 2), {"when": 1}, callbacks=callbacks)
    assert jk.solve(problem)["x"][-1] == result


def weigh_and_dose(u, p, t, rng):
    u.x += p.dose
    p.weight = 1
    if p["dose"] < 6:
        u.x += p.double + 0 * rng.random()


def weigh_and_dose_in_python(u, p, t):
    u.x += float(str(p.dose))
    p.weight = 1
    u.x += p.double


@pytest.mark.filterwarnings("ignore::jumpkit.SlowFunctionWarning")
@pytest.mark.parametrize("affect", [weigh_and_dose, weigh_and_dose_in_python])
def test_a_derived_parameter_is_fresh_inside_an_affect(affect):
    params = {
        "weight": 2.0,
        "dose": jk.Derived(lambda p: 5 * p.weight),
        "double": jk.Derived(lambda p: 2 * p.dose),
    }
    problem = jk.JumpProblem([], {"x": 0.0}, (0, 2), params, callbacks=jk.At(1, affect))
    assert jk.solve(problem)["x"][-1] == 20
    assert (ways(problem)[0] == "traced") == (affect is weigh_and_dose)


@pytest.mark.parametrize("times", [0.1 * np.arange(31), np.cumsum([0] + [0.1] * 30), "times"])
def test_times_that_differ_by_rounding_are_one(times):
    params = {"times": 0.1 * np.arange(31)}
    problem = jk.JumpProblem([], {"d": 0}, (0, 3), params, callbacks=jk.At(times, {"d": 1}))
    grid, doses = np.arange(31) / 10, list(range(1, 32))
    assert jk.solve(problem, saveat=grid)["d"].tolist() == doses
    assert jk.solve(problem, saveat=0.3)["d"].tolist() == doses[::3]
    assert jk.solve(problem)(grid)["d"].tolist() == doses
    assert jk.solve(problem.replace(tspan=(0.3, 0.6)))["d"][-1] == 4
    run = jk.init(problem.replace(tspan=(0, 0.3)))
    assert [run.advance(t) and run.copy().u.d for t in grid] == doses


def test_times_in_a_parameter_are_swept_and_moved():
    def dose(u, p, t):
        u.hits += 1
        p.next += p.every

    def postpone(u, p, t):
        p.next = t + 1

    problem = relaxing(jk.At("next", dose), params={"next": 10, "every": 40})
    assert hit_times(problem).tolist() == [10, 50, 90]
    swept = jk.ensemble(problem, 3, seed=1, sweep={"next": [0, 30, math.inf], "every": [10, 50, 1]})
    assert swept["hits"][:, -1].tolist() == [11, 2, 0]
    later = problem.extend(callbacks=[jk.When(lambda u, p, t: t > 30, postpone)])
    assert hit_times(later) == pytest.approx([10, 31, 71])
    run = jk.init(problem)
    run.advance(20.0)
    run.p.next = 20
    assert run.advance(21.0) and run.u.hits == 2
    with pytest.raises(jk.ModelError, match="no parameter 'nxt'"):
        jk.solve(relaxing(jk.At("nxt", {}), params={"next": 1}))


def test_a_counter_is_saved_before_it_is_reset():
    def reset(u, p, t):
        u.n = 0

    daily = jk.At(np.arange(1, 11) * 0.7, reset, save_before=True)
    problem = jk.JumpProblem(jk.Jump(10, {"n": 1}), {"n": 0}, (0, 7), callbacks=daily)
    assert_law(jk.ensemble(problem, 300, seed=1, saveat=0.7)["n"][:, 1:].ravel(), stats.poisson(7))
    whole, grid = jk.solve(problem, seed=1), jk.solve(problem, seed=1, saveat=0.7)
    counts = np.histogram(whole.events.time, grid.t)[0].tolist()
    assert grid["n"][1:].tolist() == whole(grid.t[1:])["n"].tolist() == counts
    assert whole["n"][whole.t == 0.7].tolist() == [counts[0], 0]


@pytest.mark.filterwarnings("ignore::jumpkit.SlowFunctionWarning")
@pytest.mark.parametrize("size", [1, 3])
@pytest.mark.parametrize("read", [lambda x: x, lambda x: float(str(x))])
def test_a_family_of_thresholds(size, read):
    def reset(i, u, p, t):
        u.v[i] = 0

    def over(i, u, p, t):
        return read(u.v[i]) >= p.top[i]

    tops = np.array([1, 1.5, 2.5])[:size]
    problem = jk.JumpProblem(
        [],
        {"v": np.zeros(size), "heard": np.zeros(size)},
        (0, 10.2),
        {"top": tops},
        flow=lambda u, p, t: {"v": 1.0},
        callbacks=[
            jk.When(over, {"heard": 1}, size=size, delay=lambda i, u, p, t: 0.1 + 0.2 * i),
            jk.When(over, reset, size=size),
        ],
    )
    sol = pickle.loads(pickle.dumps(jk.solve(problem)))
    assert sol["v"][-1] == pytest.approx(10.2 % tops)
    assert sol["heard"][-1].tolist() == [10, 6, 3][:size]


def test_a_member_is_named_in_an_error():
    def spoil(i, u, p, t):
        u.v[i] = np.exp(1000 * u.v[i])

    when = jk.When(lambda i, u, p, t: u.v[i] > 1, spoil, size=2, name="spike")
    flow = lambda u, p, t: {"v": 1.0}  # noqa: E731
    with pytest.raises(jk.IntegrationError, match=r"'spike\[1\]' made .*'v\[1\]' infinite"):
        jk.solve(jk.JumpProblem([], {"v": [0, 0.5]}, (0, 2), flow=flow, callbacks=when))


def test_a_population_grows_until_its_arrays_are_full():
    def divide(i, u, p, t):
        u.alive[jk.vacancy(u.alive)] = 1

    births = jk.JumpFamily(60, lambda i, u, p, t: u.alive[i], divide)
    yule = jk.JumpProblem(births, {"alive": np.arange(60) == 7}, (0, 1))
    assert ways(yule) == ["traced"] * 2
    assert_mean(jk.ensemble(yule, 2000, seed=1)["alive"][:, -1].sum(axis=1), math.e)
    with pytest.raises(jk.SimulationError, match="filled its arrays"):
        jk.solve(yule.replace(tspan=(0, 50)), seed=1)
