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


class Hazard(eqx.Module):
    slopes: jax.Array
    offsets: jax.Array
    weights: jax.Array

    def __call__(self, v):
        return np.exp(self.weights @ np.tanh(self.slopes * v + self.offsets))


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

untrained = Hazard(jnp.full(6, 2.0), jnp.linspace(-3, 1, 6), jnp.zeros(6))
model = neuron(lambda u, p, t: p.hazard(u.v), {"hazard": untrained})
counts = jk.expectation(model, lambda u, p, t: u.spikes, n=200, saveat=TIMES, rtol=1e-4, atol=1e-4)
optimiser = optax.adam(optax.cosine_decay_schedule(0.1, 80), b1=0.7, b2=0.9)


def loss(hazard, key):
    gaps = jnp.diff(counts({"hazard": hazard}, key) - data, prepend=0.0)
    return jnp.sum(gaps**2 / np.diff(data, prepend=0.0))


def train(carry, key):
    hazard, state = carry
    value, slopes = jax.value_and_grad(loss)(hazard, key)
    updates, state = optimiser.update(slopes, state)
    return (optax.apply_updates(hazard, updates), state), value


keys = jax.random.split(jax.random.key(0), 80)
(trained, _), losses = jax.lax.scan(train, (untrained, optimiser.init(untrained)), keys)

voltages = np.linspace(0, 1.5, 61)
learnt = np.array([trained(v) for v in voltages])
error = abs(learnt - true_hazard(voltages)).max()
print(f"the loss fell from {losses[0]:.3f} to {losses[-10:].mean():.3f}")
print(f"the hazard, which rises from 0.2 to 3.1, is nowhere off by more than {error:.2f}")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
left.semilogy(losses)
left.set(xlabel="step", ylabel="loss")
right.plot(voltages, true_hazard(voltages), color="black", label="true")
right.plot(voltages, [untrained(v) for v in voltages], ":", label="untrained")
right.plot(voltages, learnt, "--", label="trained")
right.set(xlabel="voltage", ylabel="hazard")
right.legend()
figure.savefig("neural_hazard.png")
