"""Rank some of the synapse's parameters by their effect on the calcium that one release lets in.

The model's readout has thresholds that every parameter moves, so the gradient is by coupled pairs.
"""

import matplotlib.pyplot as plt

import jumpkit as jk
from jumpkit_models import synapse

NAMES = ["Mg", "Ca_ext", "nmda_ca_share", "buf_total", "tau_Ca", "g_AMPA4", "nmda_f3", "g_GABA"]

problem = synapse(releases=[0], amplitude=1.0, t_end=10)
options = {"method": "coupled", "step": 0.1, "rtol": 1e-4, "atol": 1e-6}
g = jk.gradient(problem, lambda u, p, t: u.Ca, NAMES, n=16, seed=1, **options)
print(f"free calcium after 10 ms: {g.value:.2f} +- {g.value_error:.2f} uM")

# Per cent of calcium for one per cent of the parameter.
scales = {name: problem.params[name] / g.value for name in NAMES}
ranked = sorted(NAMES, key=lambda name: abs(g[name] * scales[name]), reverse=True)
effects = [g[name] * scales[name] for name in ranked]
errors = [g.errors[name] * scales[name] for name in ranked]
for name, effect, error in zip(ranked, effects, errors, strict=True):
    print(f"{name:>14} {effect:+.3f} +- {error:.3f}")

figure, axes = plt.subplots(figsize=(6, 3.5), layout="constrained")
axes.barh(ranked, effects, xerr=errors)
axes.invert_yaxis()
axes.set(xlabel="d log(calcium) / d log(parameter)")
figure.savefig("synapse_sensitivity.png")
