"""One of each kind of run. `write FOLDER` saves them; `compare FOLDER` runs them against those."""

import contextlib
import io
import platform
import signal
import sys
import tempfile
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal
from pathlib import Path

import numpy as np

import jumpkit as jk
import jumpkit_models
from jumpkit.cli import main
from jumpkit.plugin import compile_problem

TIMES = np.linspace(0, 10, 11)


def lanes():
    return jk.ensemble(jumpkit_models.gene1(), 64, "direct", seed=1, workers=2)


def event_log():
    return jk.solve(jumpkit_models.gene1(), "nrm", seed=1)


def ode():
    jump = jk.Jump(lambda u, p, t: 2 + np.sin(t) + u.v / 9, {"v": 1.0})
    problem = jk.JumpProblem([jump], {"v": 0.0}, (0, 10), flow=lambda u, p, t: {"v": -u.v})
    return jk.solve(problem, seed=1, saveat=TIMES)


def numba_affect():
    def burst(u, p, t, rng):
        while rng.random() < 0.8:
            u.X += 1

    problem = jk.JumpProblem([jk.Jump(3.0, burst)], {"X": 0}, (0, 10))
    assert "Numba" in [each.way for each in compile_problem(problem).translator.translations]
    return jk.solve(problem, "direct", seed=1, saveat=TIMES)


def python_rate():
    def rate(u, p, t):
        return 1 + float(Decimal(str(u.X)) % 2)

    problem = jk.JumpProblem([jk.ConstantRateJump(rate, {"X": 1})], {"X": 0}, (0, 10))
    with warnings.catch_warnings(action="ignore", category=jk.SlowFunctionWarning):
        return jk.solve(problem, "nrm", seed=1)


def checkpoint():
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(2) as pool:
        options = {"seed": 1, "checkpoint": folder, "executor": pool}
        jk.ensemble(jumpkit_models.gene1(), 16, "direct", **options)
        return jk.ensemble(jumpkit_models.gene1(), 16, "direct", **options)


def command_line():
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stderr(io.StringIO()):
        out = str(Path(folder, "é.nc"))
        assert main(["run", "gene1", "--seed", "1", "--paths", "8", "--out", out]) == 0
        return jk.load_result(out)


def ctrl_c():
    """It needs the compiled loop's clock."""
    signal.signal(signal.SIGINT, signal.default_int_handler)
    endless = jumpkit_models.gene1().replace(tspan=(0, 1e12))
    jk.solve(endless, "nrm", max_events=1)
    threading.Timer(0.5, signal.raise_signal, [signal.SIGINT]).start()
    with contextlib.suppress(KeyboardInterrupt):
        jk.solve(endless, "nrm", saveat=[1e12])
        raise AssertionError("the run was not interrupted")
    return jk.solve(endless, "nrm", seed=1, max_events=100)


def compared(result, reference):
    """Only the C library's mathematical functions may round differently."""
    assert result.stats.events == reference.stats.events > 0
    pairs = [(result.t, reference.t), *((result[x], reference[x]) for x in reference.names)]
    for found, expected in pairs:
        np.testing.assert_allclose(found, expected, rtol=1e-9)
    return "equal to the bit" if all(np.array_equal(*pair) for pair in pairs) else "within 1e-9"


if __name__ == "__main__":
    warnings.simplefilter("error", jk.JumpkitWarning)
    action, folder = sys.argv[1], Path(sys.argv[2])
    print(platform.system(), platform.machine(), "Python", platform.python_version())
    folder.mkdir(exist_ok=True)
    for case in (
        lanes,
        event_log,
        ode,
        numba_affect,
        python_rate,
        checkpoint,
        command_line,
        ctrl_c,
    ):
        saved = folder / f"{case.__name__}.nc"
        if action == "write":
            case().save(saved)
        else:
            print(f"{case.__name__}: {compared(case(), jk.load_result(saved))}", flush=True)
