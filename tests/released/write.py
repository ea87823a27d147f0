"""Write the files of this folder. Run it on Python 3.11, with release 0.1.0 (commit bb8a74f).

From the root of the repository:

    mkdir old && git archive bb8a74f | tar -x -C old
    python tests/released/write.py old
"""

import json
import os
import pickle
import shutil
import sys
import types
import warnings
from pathlib import Path

import cloudpickle
import numpy as np

HERE = Path(__file__).resolve().parent
RELEASE = Path(sys.argv[1]).resolve()
sys.path[:0] = [str(RELEASE), str(RELEASE / "plugins")]
sys.dont_write_bytecode = True


def load(name):
    """Run a file as a module that cannot be imported, as a notebook's code cannot."""
    module = types.ModuleType(name)
    exec(compile((HERE / f"{name}.py").read_text(), f"{name}.py", "exec"), vars(module))
    return module


def without_folders(code, reduce=cloudpickle.Pickler.dispatch_table[types.CodeType]):
    return reduce(code.replace(co_filename=os.path.basename(code.co_filename)))


def dump(value, name):
    content = pickle.dumps(value)
    assert not any(os.fsencode(each) in content for each in (HERE, RELEASE, sys.base_prefix)), name
    (HERE / name).write_bytes(content)


def main():
    import jumpkit as jk

    assert jk.__version__ == "0.1.0" and sys.version_info[:2] == (3, 11)
    warnings.simplefilter("ignore", jk.SlowFunctionWarning)
    cloudpickle.Pickler.dispatch_table[types.CodeType] = without_folders
    models, expected = load("models"), {}

    for name, (model, aggregator) in models.SOLUTIONS.items():
        sol = jk.solve(model(), aggregator, seed=1)
        dump(sol, f"solution-{name}.pickle")
        expected[f"solution {name} t"], expected[f"solution {name} jump"] = sol.t, sol.events.jump
        for variable, values in sol(models.TIMES).items():
            expected[f"solution {name} rows {variable}"] = sol[variable]
            expected[f"solution {name} grid {variable}"] = values

    for name, model in models.PROBLEMS.items():
        dump(model(), f"problem-{name}.pickle")

    for name, (model, aggregator) in models.CHECKPOINTS.items():
        shutil.rmtree(folder := HERE / f"checkpoint-{name}", ignore_errors=True)
        runs = jk.ensemble(model(), models.PATHS, aggregator, seed=1, saveat=1, checkpoint=folder)
        for variable in runs[0](0):
            expected[f"checkpoint {name} {variable}"] = runs[variable]
        chunks = sorted(folder.glob("paths-*.npz"))
        for chunk in chunks[min(2, len(chunks) - 1) :]:  # As if it had been interrupted.
            chunk.unlink()

    sol = jk.solve(models.traced(), seed=1)
    sol.save(HERE / "result.nc")
    expected |= {"result t": sol.t, "result v": sol["v"], "result n": sol["n"]}
    np.savez_compressed(HERE / "expected.npz", **expected)
    (HERE / "names.json").write_text(json.dumps(load("listing").listing(), indent=0) + "\n")


main()
