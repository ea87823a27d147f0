"""Learn a neuron's hazard, as a function of its voltage, from mean spike counts alone.

The voltage follows an ODE under a rising current, and each spike resets it. A small network stands
for the hazard, and Optax trains it through `jk.expectation`.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax

import jumpkit as jk

TIMES = np.linspace(0.5, 6, 12)


def true_hazard(v):
    return 0.2 + 3 / (1 + np.exp(-6 * (v - 1)))


def spike(u, p, t):
    u.v = 0.0
    u.spikes += 1


def neuron(rate, params):
    return jk.JumpProblem(
        [jk.Jump(rate, spike)],
        u0={"v": 0.0, "spikes": 0},
        tspan=(0, 6),
        params=params,
        flow=lambda u, p, t: {"v": 0.7 * t - u.v},
    )


truth = neuron(lambda u, p, t: true_hazard(u.v), {})
data = jk.ensemble(truth, 10_000, seed=1, saveat=TIMES)["spikes"].mean(axis=0)

untrained = eqx.nn.MLP("scalar", "scalar", 6, 1, jnp.tanh, jnp.exp, key=jax.random.key(0))
model = neuron(lambda u, p, t: p.hazard(2 * u.v - 2), {"hazard": untrained})
counts = jk.expectation(model, lambda u, p, t: u.spikes, n=200, saveat=TIMES, rtol=1e-4, atol=1e-4)
optimiser = optax.adam(optax.cosine_decay_schedule(0.1, 80), b1=0.7, b2=0.9)


def loss(hazard, key):
    gaps = jnp.diff(counts({"hazard": hazard}, key) - data, prepend=0.0)
    return jnp.sum(gaps**2 / np.diff(data, prepend=0.0))


@eqx.filter_jit
def train(hazard, state, key):
    value, slopes = eqx.filter_value_and_grad(loss)(hazard, key)
    updates, state = optimiser.update(slopes, state)
    return eqx.apply_updates(hazard, updates), state, value


trained, state, losses = untrained, optimiser.init(eqx.filter(untrained, eqx.is_array)), []
for key in jax.random.split(jax.random.key(0), 80):
    trained, state, value = train(trained, state, key)
    losses.append(float(value))

voltages = np.linspace(0, 1.5, 61)
before, learnt = (jax.vmap(net)(2 * voltages - 2) for net in (untrained, trained))
error = abs(learnt - true_hazard(voltages)).max()
print(f"the loss fell from {losses[0]:.3f} to {np.mean(losses[-10:]):.3f}")
print(f"the hazard, which rises from 0.2 to 3.1, is nowhere off by more than {error:.2f}")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
left.semilogy(losses)
left.set(xlabel="step", ylabel="loss")
right.plot(voltages, true_hazard(voltages), color="black", label="true")
right.plot(voltages, before, ":", label="untrained")
right.plot(voltages, learnt, "--", label="trained")
right.set(xlabel="voltage", ylabel="hazard")
right.legend()
figure.savefig("neural_hazard.png")
