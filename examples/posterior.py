"""Sample the posterior of a Hawkes process with NUTS. It needs `pip install blackjax`."""

import blackjax
import jax
import jax.numpy as jnp
import numpy as np

import jumpkit as jk

model = jk.Hawkes(1.0, 0.5, jk.kernels.Exponential(2.0), (0, 500))
events = jk.solve(model, seed=1).events
names = ["baseline", "weights", "decay"]
log_likelihood = jk.likelihood(model, events)


def log_posterior(logs):
    """Each parameter has a wide log-normal prior."""
    prior = jax.scipy.stats.norm.logpdf(logs, 0.0, 2.0).sum()
    return prior + log_likelihood(dict(zip(names, jnp.exp(logs), strict=True)))


# The maximum and its errors give a start and a metric, so no warm-up is needed.
fit = jk.fit(model, events, names)
best, errors = (jnp.array(list(each.values())) for each in (fit.params, fit.errors))
nuts = blackjax.nuts(log_posterior, step_size=0.4, inverse_mass_matrix=(errors / best) ** 2)


def step(state, key):
    state, _ = nuts.step(key, state)
    return state, state.position


_, logs = jax.lax.scan(step, nuts.init(jnp.log(best)), jax.random.split(jax.random.key(1), 200))
print(fit)
for name, draws in zip(names, np.exp(logs).T, strict=True):
    print(f"{name}: posterior mean {draws.mean():.3f}, standard deviation {draws.std():.3f}")
