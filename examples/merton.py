"""Merton's jump diffusion: a geometric Brownian motion with lognormal shocks, and a call on it."""

import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

import jumpkit as jk

INTEREST, SIGMA, SHOCKS, MEAN, SPREAD = 0.05, 0.2, 1.0, -0.15, 0.2
DRIFT = INTEREST - SHOCKS * np.expm1(MEAN + SPREAD**2 / 2)  # The risk-neutral one.
SPOT = STRIKE = 100.0


def shock(u, p, t, rng):
    u.S *= rng.lognormal(MEAN, SPREAD)


problem = jk.JumpProblem(
    [jk.Jump(SHOCKS, shock, name="shock")],
    u0={"S": SPOT},
    tspan=(0, 1),
    flow=lambda u, p, t: {"S": DRIFT * u.S},
    noise=lambda u, p, t: {"S": SIGMA * u.S},
)
runs = jk.ensemble(problem, 1500, seed=1, saveat=0.01)
prices = runs["S"][:, -1]
payoffs = np.exp(-INTEREST) * np.maximum(prices - STRIKE, 0)

# Given the number of shocks, the final price is lognormal.
n = np.arange(30)
weights = stats.poisson.pmf(n, SHOCKS)
centre, width = np.log(SPOT) + DRIFT - SIGMA**2 / 2 + n * MEAN, np.sqrt(SIGMA**2 + n * SPREAD**2)
d = (centre - np.log(STRIKE)) / width
calls = np.exp(centre + width**2 / 2) * stats.norm.cdf(d + width) - STRIKE * stats.norm.cdf(d)
print(f"call price: {payoffs.mean():.2f} +- {stats.sem(payoffs):.2f}")
print(f"closed form: {np.exp(-INTEREST) * weights @ calls:.2f}")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
left.plot(runs.t, runs["S"][:8].T, linewidth=0.8)
left.set(xlabel="years", ylabel="price")
grid = np.linspace(20, 200, 300)
right.hist(prices, bins=50, range=(20, 200), density=True, label="simulated")
density = stats.lognorm.pdf(grid[:, None], width, scale=np.exp(centre)) @ weights
right.plot(grid, density, label="closed form")
right.set(xlabel="price after a year", ylabel="density")
right.legend()
figure.savefig("merton.png")
