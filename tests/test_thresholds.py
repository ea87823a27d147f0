"""Thresholds, callbacks and random partners, where each variable of the flow has its own time."""

import math

import numpy as np
import pytest

import jumpkit as jk
from jumpkit._engine.queue import TimeQueue
from jumpkit.testing import assert_same_law

SIZE = 40
LEAK, LOGISTIC = (lambda u, p, t: {"v": u.drive - u.v}), (lambda u, p, t: {"v": u.drive - u.v**2})


def reset(i, u, p, t):
    u.v[i], u.last[i] = 0.0, t
    u.n[i] += 1


def population(jumps, callbacks=(), flow=LEAK, drive=0.5, end=4):
    zeros = np.zeros(SIZE)
    state = {"v": zeros, "drive": zeros + drive, "bar": zeros + 1, "last": zeros, "n": zeros}
    return jk.JumpProblem(jumps, state, (0, end), {"bar": 1.0}, flow=flow, callbacks=callbacks)


@pytest.mark.parametrize(
    ("slope", "condition", "period"),
    [
        (lambda v: 2 - v, lambda v: v >= 1, math.log(2)),
        (lambda v: -2 - v, lambda v: not v > -1, math.log(2)),
        (lambda v: 0.5 + 0 * v, lambda v: 3 - 2 * v < 1, 2.0),
        (lambda v: 1 + v, lambda v: v / 3 > 1, math.log(4)),
        (lambda v: 1 - 1e-14 * v, lambda v: v > 0.7, 0.7),
        (lambda v: 1 + 1e-6 - v, lambda v: v > 1, math.log(1e6 + 1)),
        (lambda v: 1 - 1e-13 - v, lambda v: v > 1, math.inf),
        (lambda v: 1 - v, lambda v: v > 1, math.inf),
    ],
)
def test_a_threshold_is_reached_when_the_closed_form_says(slope, condition, period):
    when = jk.When(lambda i, u, p, t: condition(u.v[i]), reset, size=SIZE)
    problem = population([], when, lambda u, p, t: {"v": slope(u.v)}, end=99.9)
    end = jk.solve(problem, "closed_form", saveat=[99.9])
    count = math.floor(99.9 / period)
    assert (end["n"][0] == count).all()
    np.testing.assert_allclose(end["last"][0], count and count * period, rtol=1e-9)


def test_kicks_that_land_on_the_threshold_fire_it():
    when = jk.When(lambda i, u, p, t: u.v[i] >= 1, reset, size=SIZE)
    problem = population(
        jk.JumpFamily(SIZE, 5.0, {"v": 0.25}), when, lambda u, p, t: {"v": 0 * u.v}
    )
    solution = jk.solve(problem, "closed_form", seed=1)
    np.testing.assert_array_equal(solution["n"][-1], np.bincount(solution.events.jump) // 4)


def lower_bar(i, u, p, t):
    u.bar[i] *= 0.8


def spike_at_random(i, u, p, t, rng):
    reset(i, u, p, t)
    u.v[rng.integers(SIZE)] += 0.4


def share(i, u, p, t, rng):
    j, k = rng.integers(SIZE), rng.integers(SIZE)
    poorer = j if u.v[j] < u.v[k] else k
    u.v[poorer] += 0.5 * u.v[i] + 0.1 * rng.poisson(u.v[j] ** 2)
    u.v[i] *= 0.5


def copy_through_a_pointer(i, u, p, t, rng):
    pointer = int(abs(u.v[rng.integers(SIZE)]) * 1000) % SIZE
    u.v[i] = 0.2 + u.v[pointer]


def drive_another(i, u, p, t, rng):
    u.drive[rng.integers(SIZE)] = 2 * rng.random()


def above(i, u, p, t):
    return u.v[i] > u.bar[i]


def family(affect, rate=2.0, **more):
    return jk.JumpFamily(SIZE, rate, affect, **more)


def excited(i, u, p, t):
    return 0.5 + u.v[i] ** 2 + u.n[i] % 2


INPUT, SPIKES = family({"v": 0.3}), jk.When(above, reset, size=SIZE)
STRUCTURES = {
    "a bar that jumps lower": ([INPUT, family(lower_bar, 0.5)], SPIKES),
    "a drive that jumps change": ([INPUT, family({"drive": 0.4}, 0.5)], SPIKES),
    "a refractory threshold": (
        INPUT,
        jk.When(lambda i, u, p, t: t > u.last[i] + 1.3 and u.v[i] > p.bar, reset, size=SIZE),
    ),
    "spikes that change rates": (family({"v": 0.3}, excited), SPIKES),
    "spikes at a random target": (
        family({"v": 0.3}, excited),
        jk.When(above, spike_at_random, size=SIZE, delay=0.05),
    ),
    "the poorer of two": (family(share, excited), SPIKES),
    "an index that the flow gives": (family(copy_through_a_pointer, excited), SPIKES),
    "a random drive, after a delay": (
        [family(drive_another, excited, delay=0.2), INPUT],
        SPIKES,
    ),
}


@pytest.mark.parametrize("flow", [LEAK, LOGISTIC])
@pytest.mark.parametrize("name", STRUCTURES)
def test_the_law_is_that_of_the_whole_ode(name, flow):
    problem = population(*STRUCTURES[name], flow)
    lazy = jk.ensemble(problem, 150, "blockwise", seed=1, saveat=[4])
    whole = jk.ensemble(problem, 150, "coevolve", seed=2, saveat=[4], solver="tsit5")
    for variable in ("n", "v", "last"):
        assert_same_law(*(x[variable][:, 0].sum(axis=1) for x in (lazy, whole)))


@pytest.mark.parametrize("flow", [LEAK, LOGISTIC])
@pytest.mark.parametrize("name", STRUCTURES)
def test_the_journal_gives_the_states_of_the_grid(name, flow):
    problem, times = population(*STRUCTURES[name], flow), np.linspace(0, 4, 9)
    journal = jk.solve(problem, "blockwise", seed=1)
    grid = jk.solve(problem, "blockwise", seed=1, saveat=times)
    np.testing.assert_allclose(journal(times)["v"], grid["v"], atol=1e-12 if flow is LEAK else 1e-6)


def test_a_random_partner_is_seen_at_the_present_time():
    """Exchanges keep the total, which therefore decays as each part does."""

    def swap(i, u, p, t, rng):
        j = rng.integers(SIZE)
        u.v[i], u.v[j] = 0.3 * u.v[i] + 0.7 * u.v[j], 0.7 * u.v[i] + 0.3 * u.v[j]

    problem = population(family(swap), drive=0).replace(u0={"v": np.arange(SIZE, dtype=float)})
    solution = jk.solve(problem, "closed_form", seed=1, saveat=[1, 4])
    np.testing.assert_allclose(solution["v"].sum(axis=1), 780 * np.exp([-1, -4]), rtol=1e-12)


def test_a_random_partner_costs_no_steps_of_the_other_blocks():
    jumps, callbacks = STRUCTURES["the poorer of two"]
    stats = jk.solve(population(jumps, callbacks, LOGISTIC), "blockwise", seed=1).stats
    assert stats.ode_steps < SIZE * stats.events / 2


@pytest.mark.parametrize("size", [1, 8, 9, 64, 700])
def test_a_queue_finds_the_next_key_that_has_a_time(size):
    queue, taken = TimeQueue.of(size), np.random.default_rng(size).random(size) < 3 / size
    for key in np.flatnonzero(taken):
        queue.set(key, 1.0)
    for key in range(size + 1):
        assert queue.next_key(key) == next((k for k in range(key, size) if taken[k]), -1)


@pytest.mark.parametrize(
    "condition",
    [
        lambda i, u, p, t: u.bar[i] and u.v[i] >= 0.3,
        lambda i, u, p, t: u.bar[i] and u.drive[i] and u.v[i] >= 0.3,
        lambda i, u, p, t: u.bar[i] and (u.last[i] * 0 or u.v[i] >= 0.3),
    ],
)
def test_a_flag_may_be_joined_to_a_comparison(condition):
    problem = population([], jk.When(condition, reset, size=SIZE), end=1)
    problem = problem.replace(u0={"bar": np.arange(SIZE) % 2})
    np.testing.assert_array_equal(jk.solve(problem)["n"][-1], np.arange(SIZE) % 2)


@pytest.mark.parametrize(
    "flow",
    [
        lambda u, p, t: {"v": 300 * (u.drive - u.v)},
        lambda u, p, t: {"v": 300 * (u.bar - u.v), "bar": u.drive - u.bar},
        lambda u, p, t: {"v": 9 * (u.bar - u.drive), "bar": -9 * u.v * (1 + u.bar**2)},
    ],
)
def test_a_compensator_may_look_back_along_a_flow_in_parts(flow):
    problem = population(family({"v": 1.0}, lambda i, u, p, t: 0.02 + 0.1 * u.v[i] ** 2), flow=flow)
    solution = jk.solve(problem, "blockwise", seed=1)
    whole = jk.diagnostics.compensator(solution.events.by_jump(), problem=problem)
    np.testing.assert_allclose(jk.diagnostics.compensator(solution), whole, rtol=2e-4)


@pytest.mark.parametrize("flow", [LEAK, LOGISTIC])
def test_thresholds_are_crossed_near_zero_after_a_negative_start(flow):
    when = jk.When(lambda i, u, p, t: u.v[i] > 0.45, reset, size=SIZE)
    problem = population(family({"v": 0.001}, 0.2), when, flow)
    problem = problem.replace(u0={"v": np.linspace(0, 0.02, SIZE)})
    start = -math.log(10) if flow is LEAK else -math.sqrt(2) * math.atanh(0.45 * math.sqrt(2))
    spans = [(start + 0.01, start + 4.01), (0, 4)]
    early, late = (jk.solve(problem.replace(tspan=x), "blockwise", seed=1) for x in spans)
    np.testing.assert_array_equal(early["n"][-1], late["n"][-1])
    np.testing.assert_allclose(early["last"][-1] - start - 0.01, late["last"][-1], atol=1e-4)


def test_blocks_are_stepped_together_if_a_condition_reads_them_all():
    alone = population(INPUT, SPIKES, LOGISTIC)
    watched = alone.extend(callbacks=jk.StopWhen(lambda u, p, t: u.v.sum() > 30))
    assert jk.solve(alone, seed=1).aggregator == "blockwise"
    assert jk.solve(watched, seed=1).aggregator != "blockwise"
