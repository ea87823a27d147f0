"""A network of leaky integrate-and-fire neurons with Poisson input. Times are in milliseconds."""

import matplotlib.pyplot as plt
import numpy as np

import jumpkit as jk

N = 40
rng = np.random.default_rng(1)
WEIGHTS = (rng.random((N, N)) < 0.15) * np.where(np.arange(N) < 32, 0.03, -0.2)  # Row: the target.
np.fill_diagonal(WEIGHTS, 0)


def spike(i, u, p, t):
    u.v += WEIGHTS[:, i]
    u.v[i] = 0.0
    u.spikes[i] += 1


network = jk.JumpProblem(
    [jk.JumpFamily(N, "input", {"v": 0.1}, name="input")],
    u0={"v": rng.random(N), "spikes": np.zeros(N)},
    tspan=(0, 300),
    params={"tau": 20.0, "drive": 1.05, "input": 0.05},
    flow=lambda u, p, t: {"v": (p.drive - u.v) / p.tau},
    callbacks=[jk.When(lambda i, u, p, t: u.v[i] >= 1, spike, size=N, name="spike")],
)

if __name__ == "__main__":
    sol = jk.solve(network, seed=1)
    print(f"mean rate: {sol['spikes'][-1].mean() / 0.3:.1f} Hz")
    rows, neurons = np.nonzero(np.diff(sol["spikes"], axis=0))
    figure, (top, bottom) = plt.subplots(2, sharex=True, layout="constrained")
    top.plot(sol.t[rows + 1], neurons, "|")
    top.set(ylabel="neuron")
    times = np.linspace(0, 300, 3000)
    bottom.plot(times, sol(times)["v"][:, 0])
    bottom.set(xlabel="ms", ylabel="potential of neuron 0")
    figure.savefig("integrate_and_fire.png")
