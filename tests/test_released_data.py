"""What release 0.1 saved still opens, and what it named still exists. See `released/write.py`."""

import json
import pickle
import shutil
import sys
import types
from pathlib import Path

import numpy as np
import pytest

import jumpkit as jk

FOLDER = Path(__file__).parent / "released"
pytestmark = pytest.mark.filterwarnings("ignore::jumpkit.SlowFunctionWarning")


def load(name):
    """As `write.py` does. An import would let pytest rewrite an `assert`."""
    module = types.ModuleType(name)
    exec(compile((FOLDER / f"{name}.py").read_text(), f"{name}.py", "exec"), vars(module))
    return module


models = load("models")


def expected(*words):
    prefix = " ".join(words) + " "
    with np.load(FOLDER / "expected.npz") as arrays:
        found = {key.removeprefix(prefix): arrays[key] for key in arrays if key.startswith(prefix)}
    assert found
    return found


def need_bytecode(name):
    if name != "increments" and sys.version_info[:2] != (3, 11):
        pytest.skip("it holds functions, as the bytecode of Python 3.11")


def unpickled(kind, name):
    need_bytecode(name)
    return pickle.loads((FOLDER / f"{kind}-{name}.pickle").read_bytes())


def test_a_result_file_opens():
    sol, saved = jk.load_result(FOLDER / "result.nc"), expected("result")
    for name, values in saved.items():
        np.testing.assert_array_equal(sol.t if name == "t" else sol[name], values, strict=True)


@pytest.mark.parametrize("name", models.SOLUTIONS)
def test_a_pickled_solution_replays_its_states(name):
    sol, saved = unpickled("solution", name), expected("solution", name)
    for each in (sol, pickle.loads(pickle.dumps(sol))):
        np.testing.assert_array_equal(each.t, saved["t"])
        np.testing.assert_array_equal(each.events.jump, saved["jump"])
        for variable, values in expected("solution", name, "rows").items():
            np.testing.assert_allclose(each[variable], values, rtol=1e-12, strict=True)
        for variable, values in expected("solution", name, "grid").items():
            np.testing.assert_allclose(each(models.TIMES)[variable], values, rtol=1e-12)


@pytest.mark.parametrize("name", models.PROBLEMS)
def test_a_pickled_problem_runs_as_one_built_now(name, tmp_path):
    old, new = unpickled("problem", name), models.PROBLEMS[name]()
    for change in (lambda p: p, lambda p: p.replace(tspan=(0, 2)), lambda p: p.extend()):
        first, second = (jk.solve(change(each), seed=2).events for each in (old, new))
        assert len(first) and np.array_equal(first.jump, second.jump)
        np.testing.assert_allclose(first.time, second.time, rtol=1e-9)
    for _ in range(2):
        jk.ensemble(old, 2, checkpoint=tmp_path)


def checkpoint(name, tmp_path):
    if name != "hawkes":
        need_bytecode(name)
    return Path(shutil.copytree(FOLDER / f"checkpoint-{name}", tmp_path / name))


def resume(problem, folder, aggregator="auto", **options):
    return jk.ensemble(
        problem, models.PATHS, aggregator, checkpoint=folder, **{"saveat": 1} | options
    )


@pytest.mark.parametrize("name", models.CHECKPOINTS)
def test_a_checkpoint_resumes_with_its_paths(name, tmp_path):
    (model, aggregator), folder = models.CHECKPOINTS[name], checkpoint(name, tmp_path)
    files = {file: file.stat().st_mtime_ns for file in folder.glob("*.npz")}
    finished = max(int(file.stem.split("-")[2]) for file in files)
    assert 0 < finished < models.PATHS
    fresh = jk.ensemble(model(), models.PATHS, aggregator, seed=1, saveat=1)
    for _ in range(2):
        with pytest.warns(jk.JumpkitWarning, match="others come from a newer release") as caught:
            runs = resume(model(), folder, aggregator)
        unchecked = any("does not record" in str(each.message) for each in caught)
        assert unchecked == (name in ("unread", "hawkes_coevolve"))
        for variable, values in expected("checkpoint", name).items():
            np.testing.assert_array_equal(runs[variable][:finished], values[:finished])
            np.testing.assert_array_equal(runs[variable][finished:], fresh[variable][finished:])
    assert files == {file: file.stat().st_mtime_ns for file in files}


def test_a_checkpoint_refuses_another_ensemble(tmp_path):
    folder, problem = checkpoint("increments", tmp_path), models.increments()
    for what, other, options in [
        ("problem", problem.replace(params={"k": 6}), {}),
        ("seed", problem, {"seed": 2}),
        ("aggregator", problem, {"aggregator": "frm"}),
        ("options", problem, {"saveat": 2}),
    ]:
        with pytest.raises(jk.ModelError, match=f"its {what} differs"):
            resume(other, folder, **options)
    with pytest.raises(jk.ModelError, match="its problem differs"):
        resume(models.objects(3.0), checkpoint("objects", tmp_path), "coevolve")


def test_what_the_old_digest_missed_is_checked_from_the_first_resumption_on(tmp_path):
    folder = checkpoint("unread", tmp_path)
    with pytest.warns(
        jk.JumpkitWarning, match="does not record all that is in CubicSpline, Fraction"
    ):
        resume(models.unread(), folder, "coevolve")
    with pytest.raises(jk.ModelError, match="its problem differs"):
        resume(models.unread(5), folder, "coevolve")


def test_a_new_attribute_of_a_problem_counts_only_if_it_is_not_empty(tmp_path):
    folder, problem = checkpoint("increments", tmp_path), models.increments()
    vars(problem).update(_more={"a": 1})
    with pytest.raises(jk.ModelError, match="its problem differs"):
        resume(problem, folder)
    vars(problem).update(_more={}, _other=None, _third=())
    vars(problem._parameters).update(more={})
    with pytest.warns(jk.JumpkitWarning, match="newer release"):
        resume(problem, folder)


def test_stored_chunks_are_kept_whatever_their_size(tmp_path, monkeypatch):
    monkeypatch.setattr("jumpkit._driver.ensembles.chunks._size", lambda *_: 2)
    folder = checkpoint("increments", tmp_path)
    with pytest.warns(jk.JumpkitWarning, match="newer release"):
        resume(models.increments(), folder)
    assert sorted(file.stem[6:] for file in folder.glob("*.npz")) == ["0-3", "3-5", "5-6"]


def accepts(new, old):
    """Whether every call that fitted the arguments `old` fits `new`."""
    (before, old_names), (now, new_names) = split(old), split(new)
    kept = all(name in new_names and new_names[name] >= old_names[name] for name in old_names)
    optional = all(
        new_names[name] or name[0] == "*" for name in new_names.keys() - old_names.keys()
    )
    return now[: len(before)] == before and kept and optional


def split(arguments):
    """The positional names in order, and whether each name has a default."""
    positional = arguments.partition("*")[0].replace("=", "").split()
    return positional, {a.rstrip("="): a.endswith("=") for a in arguments.split() if a != "*"}


def test_every_public_name_and_argument_still_exists():
    old, new = json.loads((FOLDER / "names.json").read_text()), load("listing").listing()
    assert not old.keys() - new.keys()
    changed = {
        name: (arguments, new[name])
        for name, arguments in old.items()
        if arguments is not None and (new[name] is None or not accepts(new[name], arguments))
    }
    assert not changed
