"""Cells that grow exponentially, and divide at a rate that rises with their size."""

import matplotlib.pyplot as plt
import numpy as np

import jumpkit as jk

CAPACITY = 64  # A run that needs more ends in an error.


def divide(i, u, p, t, rng):
    daughter, share = jk.vacancy(u.size), rng.beta(20, 20)
    u.size[daughter] = share * u.size[i]
    u.size[i] *= 1 - share


colony = jk.JumpProblem(
    [jk.JumpFamily(CAPACITY, lambda i, u, p, t: p.k * u.size[i] ** 4, divide, name="division")],
    u0={"size": np.eye(CAPACITY)[0]},  # One cell; a size of 0 is an empty place.
    tspan=(0, 3),
    params={"growth": 1.0, "k": 0.5},
    flow=lambda u, p, t: {"size": p.growth * u.size},
    observables={"cells": lambda u, p, t: np.count_nonzero(u.size)},
)

if __name__ == "__main__":
    sol = jk.solve(colony, seed=1, saveat=0.005)
    print(f"{sol['cells'][-1]:.0f} cells of total size {sol['size'][-1].sum():.4f}; e^3 is 20.0855")
    plt.plot(sol.t, np.where(sol["size"] > 0, sol["size"], np.nan), linewidth=0.8)
    plt.xlabel("time")
    plt.ylabel("size of each cell")
    plt.savefig("dividing_cells.png")
