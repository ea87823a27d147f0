"""A rate in `jax.numpy` beside its NumPy twin, and a neural flow beside the same one on diffrax."""

import warnings

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from harness import Row, race, show

import jumpkit as jk


def seasonal(xp):
    def rate(u, p, t):
        return p.k * (1.5 + xp.sin(t)) / (1 + xp.exp(-u.X / 50))

    jumps = [jk.Jump(rate, {"X": 1}), jk.MassActionJump("X -> 0", 1)]
    return jk.JumpProblem(jumps, {"X": 0}, (0, 500), {"k": 100.0})


def neural(flow):
    net = eqx.nn.MLP(2, 2, 32, 2, jnp.tanh, key=jax.random.key(0))
    jump = jk.Jump(lambda u, p, t: 1 + u.z[0] ** 2, {"z[1]": 0.3})
    return jk.JumpProblem(jump, {"z": [1.0, 0.0]}, (0, 100), {"net": net}, flow=flow)


def untranslated(u, p, t):
    """The same flow, with a primitive that keeps it in JAX."""
    return {"z": p.net(u.z) - u.z + 0 * jnp.sort(u.z)}


def per_event(*runs):
    def contender(problem, *method, **options):
        end = problem.tspan[1:]
        return lambda seed: (
            jk.solve(problem, *method, seed=seed, saveat=end, **options).stats.events
        )

    timings = race(*(contender(*arguments, **options) for arguments, options in runs))
    return [seconds / events for seconds, events in timings]


def rows():
    in_jax, twin = per_event(([seasonal(jnp)], {}), ([seasonal(np)], {}))
    yield Row(
        "a jax.numpy rate: cost against NumPy's", in_jax / twin, 1.5, True, f"{in_jax * 1e9:.0f} ns"
    )
    warnings.simplefilter("ignore", jk.SlowFunctionWarning)
    native, on_diffrax = per_event(
        ([neural(lambda u, p, t: {"z": p.net(u.z) - u.z})], {}),
        ([neural(untranslated), "inverse"], {"solver": diffrax.Tsit5()}),
    )
    note = f"{native * 1e6:.0f} against {on_diffrax * 1e6:.0f} us per event"
    yield Row("an MLP flow, 2 x 32: cost against diffrax", native / on_diffrax, 0.1, True, note)


if __name__ == "__main__":
    show(rows())
