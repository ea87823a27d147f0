"""A gene that switches on and off makes an abundant protein: as jumps, as a hybrid, and as ODEs.

Nearly every event of the network makes or removes one protein. The hybrid keeps the gene and its
RNA as jumps, and lets the protein flow. That is an approximation: it leaves out the protein's own
Poisson noise, which here is a small part of the whole. The rate equations leave out all the noise.
"""

import time

import matplotlib.pyplot as plt

import jumpkit as jk

network = jk.JumpProblem(
    [
        jk.MassActionJump("off -> on", 2.0),
        jk.MassActionJump("on -> off", 1.0),
        jk.MassActionJump("on -> on + rna", 20.0),
        jk.MassActionJump("rna -> 0", 2.0),
        jk.MassActionJump("rna -> rna + protein", 10_000.0, name="translation"),
        jk.MassActionJump("protein -> 0", 0.2, name="decay"),
    ],
    u0={"off": 1, "on": 0, "rna": 0, "protein": 0},
    tspan=(0, 30),
)
hybrid = network.as_flow(["translation", "decay"])

if __name__ == "__main__":
    figure, ax = plt.subplots()
    for label, problem, paths in (("jumps", network, 32), ("hybrid", hybrid, 5000)):
        options = {"seed": 1, "saveat": 0.5, "workers": 1}
        jk.ensemble(problem.replace(tspan=(0, 1)), paths, **options)  # Compiles it.
        start = time.perf_counter()
        runs = jk.ensemble(problem, paths, **options)
        each = 1000 * (time.perf_counter() - start) / paths
        last = runs["protein"][:, -1]
        error = last.std() / paths**0.5
        print(f"{label}: mean {last.mean():,.0f} +- {error:,.0f}, {each:.2f} ms a path")
        ax.plot(runs.t, runs["protein"][0], label=f"one cell, as {label}")

    equations = jk.solve(network.as_flow(), saveat=0.5)
    print(f"rate equations: {equations['protein'][-1]:,.0f}")
    ax.plot(equations.t, equations["protein"], "k--", label="rate equations")
    ax.set(xlabel="time (hours)", ylabel="protein")
    ax.legend()
    figure.savefig("hybrid_gene.png", bbox_inches="tight")
