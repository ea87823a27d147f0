"""With the events held fixed, the derivatives are exact, so they are held to differences."""

import numpy as np
import pytest

import jumpkit as jk
from jumpkit._engine.playback import ImpossibleEvent, Log
from jumpkit._gradients.directions import Directions, Unseen, plain, replaced, values_of
from jumpkit._gradients.likelihood import log_likelihood_and_score

TIGHT = {"rtol": 1e-10, "atol": 1e-12}


def log_of(events):
    return Log(times=events.time, jumps=events.jump, starts=np.array([0, len(events)]))


def check(problem, names):
    sol = jk.solve(problem, seed=3, **TIGHT)
    assert len(sol.events) > 5
    directions, log, values = Directions(problem, names), log_of(sol.events), values_of(problem)
    value, score = log_likelihood_and_score(problem, directions, log, **TIGHT)
    assert value[0] == pytest.approx(jk.diagnostics.log_likelihood(sol), rel=1e-6)
    for k, slot in enumerate(directions.slots.tolist()):
        shifted = (replaced(plain(problem), {slot: values[slot] + x}) for x in (1e-5, 2e-5))
        near, far = (log_likelihood_and_score(x, directions, log, **TIGHT)[0][0] for x in shifted)
        expected = (4 * near - far - 3 * value[0]) / 2e-5
        assert score[0, k] == pytest.approx(expected, rel=1e-4, abs=1e-3), directions.label(k)


def test_a_network_with_a_table_a_derived_rate_and_callbacks():
    def cool(u, p, t):
        p.celsius = p.celsius / 2

    problem = jk.JumpProblem(
        [
            jk.Jump(lambda u, p, t: p.table[int(t) % 3], {"X": 1}, delay=0.3),
            jk.MassActionJump("2 X -> Y", "k"),
            jk.MassActionJump("Y -> 0", 0.5),
        ],
        {"X": 3, "Y": 0},
        (1, 9),
        {
            "table": [4, 2, 6],
            "celsius": 30,
            "k": jk.Derived(lambda p: 0.01 * 3 ** (p.celsius / 10)),
        },
        callbacks=[jk.At(4, cool), jk.When(lambda u, p, t: u.Y > 2, {"X": 2})],
    )
    check(problem, ["table", "celsius"])


def test_a_family_with_a_flow_and_an_affect_at_a_computed_index():
    def kick(i, u, p, t):
        u.v[int(u.n) % 3] += p.size * u.v[i]
        u.v[i] = p.reset
        u.n += 1

    def rate(i, u, p, t):
        return (p.gain[i] * u.v[i] if u.v[i] > 0 else 0.0) + 0.1

    problem = jk.JumpProblem(
        [jk.JumpFamily(3, rate, kick)],
        {"v": [0.5, -0.2, 0.1], "n": 0},
        (0, 6),
        {"size": 0.3, "reset": -0.1, "gain": [1.0, 2.0, 3.0], "drive": 1.2},
        flow=lambda u, p, t: {"v": p.drive * (1 + np.sin(t)) - u.v},
    )
    check(problem, ["size", "reset", "gain[1]", "drive", "v"])


def test_hawkes_with_a_past_and_a_weight_of_zero():
    weights, kernel = [[0.3, 0.0], [0.4, 0.2]], jk.kernels.Exponential(2.0)
    problem = jk.Hawkes([1.0, 0.5], weights, kernel, (0, 8), past=[[-0.5], [-0.2]])
    check(problem, ["baseline", "weights", "decay"])


@pytest.mark.filterwarnings("ignore::jumpkit.SlowFunctionWarning")
def test_functions_in_jax():
    import jax
    import jax.numpy as jnp

    def kick(u, p, t):
        u.z = jnp.tanh(p.w @ u.z)

    problem = jk.JumpProblem(
        [jk.Jump(lambda u, p, t: 6 * jax.nn.softplus(p.w[0] @ u.z), kick)],
        {"z": [1.0, 0.0]},
        (0, 3),
        {"w": [[0.5, -1.0], [1.0, 0.2]]},
        flow=lambda u, p, t: {"z": jnp.sin(p.w @ u.z) - u.z},
    )
    check(problem, ["w[0]", "z[0]"])


def test_impossible_events_and_random_affects():
    decay = jk.JumpProblem([jk.MassActionJump("X -> 0", "k")], {"X": 1}, (0, 3), {"k": 2.0})
    log = Log(times=np.array([1.0, 2.0]), jumps=np.zeros(2, int), starts=np.array([0, 1, 2]))
    value, score = log_likelihood_and_score(decay, Directions(decay, "k"), log)
    assert value == pytest.approx(np.log(2) - np.array([2, 4]))
    assert score[:, 0] == pytest.approx([-0.5, -1.5])
    log.starts = np.array([0, 2])
    with pytest.raises(ImpossibleEvent):
        log_likelihood_and_score(decay, Directions(decay, "k"), log)

    def shake(u, p, t, rng):
        u.x += rng.normal()

    random = jk.JumpProblem([jk.Jump("k", shake)], {"x": 0}, (0, 3), {"k": 2.0})
    with pytest.raises(Unseen, match="is random"):
        log_likelihood_and_score(random, Directions(random, "k"), log)
