"""From a catalogue of aftershocks to an ETAS fit, a Q-Q plot and a forecast.

Run `python aftershocks.py catalogue.csv` on a file with the columns `time`, in days since the main
shock, and `magnitude`. With no file, it writes a simulated one and reads that.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np

import jumpkit as jk
from jumpkit.kernels import Omori, Utsu

START = 0.01  # Earlier than this, a catalogue misses events. They still excite the later ones.


def etas(times, magnitudes, span, smallest, b_value):
    """The model after these events. Magnitudes follow Gutenberg and Richter, up to 5.5."""
    share = 1 - 10 ** (-b_value * (5.5 - smallest))
    return jk.Hawkes(
        0.0,
        1.0,
        Omori(exponent=1.2, cutoff=0.1),
        span,
        marks=lambda rng: smallest - np.log10(1 - share * rng.random()) / b_value,
        productivity=Utsu(alpha=2.0, reference=6.2),
        past=[times],
        past_marks=[magnitudes],
    )


def simulated(path):
    truth = etas([0.0], [6.2], (0, 20), 2.5, 1.0)
    events = jk.solve(
        truth.replace(weights=60, cutoff=0.04, exponent=1.05, alpha=2.4), seed=1
    ).events
    rows = np.column_stack([[0.0, *events.time], [6.2, *events.mark]])
    np.savetxt(path, rows, fmt="%.7f,%.2f", header="time,magnitude", comments="")
    return path


quakes = jk.read_events(sys.argv[1] if len(sys.argv) > 1 else simulated("catalogue.csv"))
early, end = quakes.time <= START, quakes.time[-1]
later = jk.Events(quakes.time[~early], quakes.jump[~early], quakes.mark[~early], 1)
smallest = quakes.mark.min()
b_value = np.log10(np.e) / (quakes.mark.mean() - smallest)

model = etas(quakes.time[early], quakes.mark[early], (START, end), smallest, b_value)
fit = jk.fit(model, later, ["weights", "cutoff", "exponent", "alpha"])
print(fit)

week = fit.problem.replace(tspan=(end, end + 7), past=[quakes.time], past_marks=[quakes.mark])
days = np.linspace(end, end + 7, 29)
counts = jk.ensemble(week, 500, seed=1, saveat=days)["N"][:, :, 0]
low, median, high = len(later) + np.percentile(counts, [5, 50, 95], axis=0)
print(
    "In the next week: {:.0f} to {:.0f} aftershocks".format(*np.percentile(counts[:, -1], [5, 95]))
)

figure, (check, forecast) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
jk.diagnostics.qq_plot(later, fit.problem, ax=check)
forecast.step(later.time, np.arange(1, len(later) + 1), where="post", label="observed")
forecast.plot(days, median, color="C1", label="forecast, with a 90% band")
forecast.fill_between(days, low, high, color="C1", alpha=0.3, linewidth=0)
forecast.set(xlabel="days since the main shock", ylabel="aftershocks")
forecast.legend()
figure.savefig("aftershocks.png")
