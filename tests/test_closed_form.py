"""Flows that are solved in closed form, each variable in its own time."""

import pickle

import numpy as np
import pytest
from scipy import stats

import jumpkit as jk
from jumpkit._ode.decay import after
from jumpkit.plugin import compile_problem, compiled
from jumpkit.testing import assert_law, assert_mean, assert_same_law
from jumpkit_thinning._totals import tables_of

RING = 12


def gene():
    jumps = [
        jk.Jump(lambda u, p, t: 2.0 * (1 - u.on), {"on": 1, "n": 1}),
        jk.Jump(lambda u, p, t: u.on * (1 + 9 * u.x**2), {"on": -1}),
    ]
    state, flow = {"on": 0, "x": 0.0, "n": 0}, lambda u, p, t: {"x": u.on - u.x}
    return jk.JumpProblem(jumps, state, (0, 20), flow=flow)


def ring(rate, **more):
    def spike(i, u, p, t):
        u.x[(i + 1) % RING] += 0.3 + 0.2 * u.x[i - 1]
        u.x[i] = 0.0
        u.n += 1

    state, params = {"x": np.zeros(RING), "n": 0}, {"drive": 1.0, "tau": np.linspace(0.5, 2, RING)}
    flow = lambda u, p, t: {"x": (p.drive - u.x) / p.tau}  # noqa: E731
    return jk.JumpProblem(
        jk.JumpFamily(RING, rate, spike), state, (0, 6), params, flow=flow, **more
    )


def sigmoid(i, u, p, t):
    return 10 / (1 + np.exp(4 * (1 - u.x[i])))


def silenced():
    """The pool closes while the neurons are silent, and opens again."""

    def switch(u, p, t):
        p.drive = -2 * p.drive if t < 2 else 1.5
        u.x[0] += u.x.mean()

    return ring(sigmoid, callbacks=jk.At([1, 4], switch))


def coupled_by_a_count():
    """The rate of one family follows a variable whose slope another changes, down to 0."""

    def release(u, p, t, rng):
        u.x[rng.integers(3)] += 0.5

    jumps = [
        jk.JumpFamily(3, lambda i, u, p, t: 2 - u.k[i], {"k": 1}),
        jk.JumpFamily(3, lambda i, u, p, t: u.k[i], {"k": -1}, delay=lambda i, u, p, t: 0 * u.x[i]),
        jk.Jump(lambda u, p, t: u.x.sum() * (1 + np.sin(t)), {"n": 1}),
        jk.Jump(1.0, release, delay=0.5),
    ]
    state = {"k": [0, 0, 0], "x": [1.0, 2.0, 3.0], "n": 0}
    flow = lambda u, p, t: {"x": 1 - np.where(u.k > 1, 1e6, u.k) * u.x}  # noqa: E731
    return jk.JumpProblem(jumps, state, (-3, 3), flow=flow)


def bounded_by_hand():
    jump = jk.Jump(lambda u, p, t: u.x, {"x": 0.5, "n": 1}, upper=lambda u, p, t: u.x)
    stop = jk.StopWhen(lambda u, p, t: u.n >= 9)
    flow = lambda u, p, t: {"x": -u.x}  # noqa: E731
    return jk.JumpProblem(jump, {"x": 3.0, "n": 0}, (0, 4), flow=flow, callbacks=stop)


def thresholds(rate=2.0):
    """Spikes come by inputs, by the drive and by one another; and one condition reads the time."""

    def over(i, u, p, t):
        return u.x[i] >= 1

    def spike(i, u, p, t):
        u.x[i], u.n = 0.0, u.n + 1

    def arrive(i, u, p, t):
        u.x[(i + 1) % RING] += 0.4

    def tire(u, p, t):
        p.drive *= 0.9

    callbacks = [
        jk.When(over, arrive, size=RING, delay=0.1),
        jk.When(over, spike, size=RING),
        jk.When(lambda u, p, t: u.x[0] > 0.5 + 0.4 * np.sin(3 * t), tire),
    ]
    inputs, flow = jk.JumpFamily(RING, rate, {"x": 0.2}), lambda u, p, t: {"x": p.drive - u.x}
    state = {"x": np.linspace(0, 0.9, RING), "n": 0}
    return jk.JumpProblem(inputs, state, (0, 4), {"drive": 1.5}, flow=flow, callbacks=callbacks)


MODELS = [
    *(gene, silenced, coupled_by_a_count, bounded_by_hand, thresholds),
    lambda: thresholds(lambda i, u, p, t: 4 * u.x[i - 1]),
    lambda: ring(sigmoid),
    lambda: ring(lambda i, u, p, t: 3 * u.x[i] ** 2 + 0.2 * u.x[i - 1]),
]


@pytest.mark.parametrize("build", MODELS)
@pytest.mark.parametrize("aggregator", ["auto", "closed_form"])
def test_the_law_is_that_of_the_ode(build, aggregator):
    problem = build()
    fast, plain = (jk.ensemble(problem, 1500, x, seed=1) for x in (aggregator, "coevolve"))
    assert fast.aggregator in ("closed_form", "extrande")
    assert fast.stats.ode_steps == 0 < plain.stats.ode_steps
    assert_same_law(fast["n"][:, -1], plain["n"][:, -1])
    assert_same_law(*(np.reshape(x["x"][:, 70], (1500, -1)).sum(1).round(4) for x in (fast, plain)))


@pytest.mark.parametrize("build", MODELS)
def test_the_journal_the_grid_and_the_ode_agree(build):
    problem = build()
    whole, grid = jk.solve(problem, seed=2), jk.solve(problem, seed=2, saveat=0.25, events=True)
    assert np.array_equal(whole.events.time, grid.events.time) and len(whole.t) > 500
    whole = pickle.loads(pickle.dumps(whole))
    np.testing.assert_allclose(whole(grid.t)["x"], grid["x"], 1e-10, 1e-12)
    if build is not coupled_by_a_count:  # Its events do not settle its state.
        rates = jk.diagnostics.intensity(whole, grid.t[:-1])
        by_ode = jk.diagnostics.intensity(whole.events.by_jump(), grid.t[:-1], problem)
        np.testing.assert_allclose(rates, by_ode, 1e-5, 1e-6)


def test_a_sweep_reaches_the_coefficients():
    jump = jk.Jump(lambda u, p, t: u.x, {"n": 1})
    flow = lambda u, p, t: {"x": p.a * u.x + 1}  # noqa: E731
    problem = jk.JumpProblem(jump, {"x": 1.0, "n": 0}, (0, 2), {"a": 1.0}, flow=flow)
    runs = jk.ensemble(problem, 3000, seed=1, sweep={"a": np.tile([0, 1e-12, 1], 1000)})
    assert runs["x"][:3, -1] == pytest.approx([3, 3, 2 * np.exp(2) - 1], rel=1e-11)
    assert_mean(runs["n"][2::3, -1], 2 * np.exp(2) - 4)
    runaway = jk.JumpProblem(jk.Jump(1, {"n": 1}), problem.u0, (0, 2), {"a": 1e3}, flow=flow)
    with pytest.raises(jk.IntegrationError, match="'x' to inf"):
        jk.solve(runaway, saveat=1)


@pytest.mark.parametrize(
    "slope",
    [
        lambda u, t: -u.x * u.x,
        lambda u, t: np.floor(u.x) - u.x,
        lambda u, t: np.where(u.x > 1, 1.0, 1.0 + u.n),
        lambda u, t: t - u.x,
        lambda u, t: u.x[::-1] - u.x,
    ],
)
def test_other_flows_are_declined(slope):
    flow = lambda u, p, t: {"x": slope(u, t)}  # noqa: E731
    problem = jk.JumpProblem(jk.Jump(1, {"n": 1}), {"x": [1.0, 2.0], "n": 0}, (0, 1), flow=flow)
    with pytest.raises(jk.ModelError, match="linear flow"):
        jk.solve(problem, "closed_form")


@pytest.mark.parametrize(
    ("coupling", "method"), [(lambda x: 1.0, "closed_form"), (np.mean, "shared_sums")]
)
def test_arrays_too_long_to_trace_are_taken_by_element_only_if_that_is_right(coupling, method):
    size = 10_001
    flow = lambda u, p, t: {"x": p.gain * coupling(u.x) - u.x / p.tau}  # noqa: E731
    family = jk.JumpFamily(size, lambda i, u, p, t: 0.01 * u.x[i], {"n": 1})
    params = {"gain": 0.0, "tau": np.linspace(1, 2, size)}
    problem = jk.JumpProblem(family, {"x": np.ones(size), "n": 0}, (0, 1), params, flow=flow)
    sol = jk.solve(problem, seed=1, saveat=[1])
    assert sol.aggregator == method
    assert sol["x"][0] == pytest.approx(np.exp(-1 / params["tau"]))


def test_thresholds_are_crossed_when_the_ode_crosses_them():
    fast, plain = (jk.solve(thresholds(0.0), x, saveat=0.01) for x in ("auto", "coevolve"))
    assert np.array_equal(fast["n"], plain["n"]) and fast["n"][-1] > 30
    np.testing.assert_allclose(fast["x"], plain["x"], atol=1e-5)


def test_the_closed_form_has_the_digits_of_the_library_exponential():
    def decayed(power):
        return after(1.0, power, 0.0, 0.0, 1.0)

    function = compiled(decayed, float)
    powers = np.random.default_rng(0).uniform(-1, 1, 3000) * np.geomspace(1e-6, 700, 3000)
    assert list(map(function, powers)) == pytest.approx(np.exp(powers), rel=5e-16, abs=0)
    assert function(710.0) == np.inf
    assert 0 <= function(-1e9) < 1e-300
    assert np.isnan(function(np.nan))


def mean_field(field, slope=lambda u, p: 1 - u.v, **more):
    def spike(i, u, p, t):
        u.v[i], u.n = 0.0, u.n + 1
        u.s[i] += 1

    jumps = [
        jk.JumpFamily(40, lambda i, u, p, t: 2 * (1 + np.tanh(u.v[i] + 3 * field(u, p))), spike),
        jk.JumpFamily(40, 0.5, {"v": 0.5}, delay=0.1),
    ]
    flow = lambda u, p, t: {"v": slope(u, p), "s": -p.k * u.s}  # noqa: E731
    state = {"v": np.zeros(40), "s": np.zeros(40), "n": 0}
    return jk.JumpProblem(
        jumps, state, (0, 3), {"k": 3.0, "w": np.arange(40) / 800}, flow=flow, **more
    )


def calm(u, p, t):
    u.v[:20] = -1


def hasten(u, p, t):
    p.k *= 3


@pytest.mark.parametrize(
    ("problem", "kept"),
    [
        (mean_field(lambda u, p: (u.v - 0.6).mean() - p.w @ u.s), 2),
        (mean_field(lambda u, p: -u.v.mean(), lambda u, p: 20 * p.w), 1),
        (mean_field(lambda u, p: -u.s.mean(), callbacks=jk.At(1, hasten)), 1),
        (mean_field(lambda u, p: u.v.mean(), callbacks=jk.When(lambda u, p, t: u.n > 40, calm)), 1),
        (mean_field(lambda u, p: -u.v.mean(), lambda u, p: 1 - 40 * p.w * u.v), 0),
        (mean_field(lambda u, p: -(u.v**2).mean()), 0),
    ],
)
def test_a_sum_of_like_leaks_is_kept_as_one(problem, kept):
    fast = jk.ensemble(problem, 400, "closed_form", seed=1, saveat=[3])
    plain = jk.ensemble(problem, 400, "coevolve", seed=2, saveat=[3], solver="tsit5")
    assert len(tables_of(compile_problem(problem)).slots) == kept
    assert_same_law(fast["n"][:, 0], plain["n"][:, 0])


@pytest.mark.parametrize("growth", [0.0, 0.7])
@pytest.mark.parametrize("start", [0.0, -1e6])
def test_pooled_hazards_of_ages_and_sizes_give_their_renewal_law(growth, start):
    """With x' = 1 + growth x from 0, the hazard x x' gives x**2 / 2 an exponential law."""

    def renew(i, u, p, t):
        before, u.x[i] = u.x[i], 0.0
        return before

    family = jk.JumpFamily(200, lambda i, u, p, t: u.x[i] * (1 + growth * u.x[i]), renew)
    flow = lambda u, p, t: {"x": 1 + growth * u.x}  # noqa: E731
    problem = jk.JumpProblem(family, {"x": np.zeros(200)}, (start, start + 300), flow=flow)
    solution = jk.solve(problem, seed=1, saveat=[start + 300], events=True)
    events = solution.events
    early = np.concatenate([events.mark[events.jump == i][:100] for i in range(200)])
    assert solution.stats.rejections > 2 * len(events)  # So the pool was open.
    assert_law(early**2 / 2, stats.expon())


def test_cells_that_divide_at_a_size_and_die_by_crowding():
    def divide(i, u, p, t):
        j = jk.vacancy(u.alive)
        u.alive[j], u.x[j], u.x[i] = 1, 0.4 * u.x[i], 0.6 * u.x[i]

    def die(i, u, p, t):
        u.alive[i], u.x[i] = 0, 0.0

    deaths = jk.JumpFamily(80, lambda i, u, p, t: 0.1 * u.alive[i] * u.alive.sum(), die)
    first, when = 1.0 * (np.arange(80) < 4), lambda i, u, p, t: u.x[i] >= 2
    more = {"flow": lambda u, p, t: {"x": u.x}, "callbacks": jk.When(when, divide, size=80)}
    problem = jk.JumpProblem(deaths, {"alive": first, "x": first}, (0, 4), **more)
    fast = jk.ensemble(problem, 400, seed=1, saveat=[4])
    plain = jk.ensemble(problem, 400, "direct", seed=2, saveat=[4])
    assert fast.aggregator == "closed_form" and len(tables_of(compile_problem(problem)).slots)
    assert_same_law(*(x["alive"][:, 0].sum(axis=1) for x in (fast, plain)))
