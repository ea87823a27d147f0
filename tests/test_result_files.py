import json
import os
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray as xr

import jumpkit as jk

DATA = Path(__file__).parent / "data"
AWKWARD = ["a/b", "time", "time_", "", " x ", "S(a!1).B", "é", "e\u0301", "nul\0", "n_events"]
AWKWARD += ["event_parent", "long" * 99, "long" * 100, "_nc4_non_coord_x", "w_dim_0"]


def hit(u, p, t, rng):
    u.v += 1
    return rng.random()


@pytest.fixture(scope="module")
def problem():
    jumps = [
        jk.MassActionJump("0 -> X", 3.0, name="birth"),
        jk.Jump(lambda u, p, t: 16.5 - u.X, hit, name="hit"),
        jk.JumpFamily(2, 0.5, {"w": 1}, name="pair"),
    ]
    return jk.JumpProblem(
        jumps,
        {"X": 0, "v": 0.0, "w": np.zeros(2), "grid": np.eye(2), "none": np.zeros(0)},
        (1, 6),
        flow=lambda u, p, t: {"v": -u.v},
        observables={"age": lambda u, p, t: t - 1},
        callbacks=jk.StopWhen(lambda u, p, t: u.w[0] >= 4),
    )


@pytest.fixture(scope="module")
def runs(problem):
    with pytest.warns(jk.JumpkitWarning, match="failed"):
        return jk.ensemble(problem, 60, "direct", seed=7**99, saveat=1, events=True, max_events=65)


@pytest.fixture(scope="module")
def sol(problem):
    return jk.solve(problem.replace(tspan=(1, 3)), "direct", seed=2**70)


def again(result, tmp_path, **options):
    result.save(tmp_path / "result.nc", **options)
    return jk.load_result(tmp_path / "result.nc")


def assert_same(old, new):
    assert (type(new), new.names, new.stats) == (type(old), old.names, old.stats)
    for fact in ("t", "status", "seed", "aggregator", "exact", "t_start"):
        assert np.array_equal(getattr(new, fact), getattr(old, fact))
    for name in old.names:
        np.testing.assert_array_equal(new[name], old[name], strict=True)
        assert np.array_equal(np.ma.getmaskarray(new[name]), np.ma.getmaskarray(old[name]))
    if isinstance(old, jk.Solution):
        assert (new.t_end, new.events.names) == (old.t_end, old.events.names)
        for field in ("time", "jump", "mark", "parent"):
            np.testing.assert_array_equal(getattr(new.events, field), getattr(old.events, field))


def test_a_solution_comes_back_whole(sol, tmp_path):
    loaded = again(sol, tmp_path)
    assert_same(sol, loaded)
    assert loaded.problem is None and sol.problem.tspan == (1, 3)


def test_between_saved_times_only_what_is_known_is_given(sol, tmp_path):
    loaded, times = again(sol, tmp_path), np.linspace(1, 3, 50)
    assert np.array_equal(loaded(times)["X"], sol(times)["X"])
    for moving in ("v", "age"):
        with pytest.raises(jk.ModelError, match="was not saved"):
            loaded(times)[moving]


def test_an_ensemble_comes_back_whole(runs, tmp_path):
    assert set(runs.status) == {"finished", "stopped", "max_events", "failed"}
    loaded = again(runs, tmp_path)
    for old, new in zip([runs, *runs], [loaded, *loaded], strict=True):
        assert_same(old, new)
    assert loaded.failures.keys() == runs.failures.keys()
    for old, new in zip(runs.failures.values(), loaded.failures.values(), strict=True):
        assert (type(new), str(new), new.time, new.jump) == (type(old), str(old), old.time, "hit")
        assert new.solution.status == "failed"
    assert_same(runs, again(loaded, tmp_path))


def test_xarray_opens_the_file_as_it_is(runs, tmp_path):
    runs.save(tmp_path / "runs.nc")
    with xr.open_dataset(tmp_path / "runs.nc") as content:
        assert np.allclose(content["X"].mean("path"), runs["X"].mean(axis=0))
        assert content["status"].values.tolist() == runs.status.tolist()
        assert int(content.attrs["seed"]) == 7**99
        facts = [
            content.attrs[name] for name in ("jumpkit_format", "jumpkit_version", "aggregator")
        ]
        assert facts == [1, jk.__version__, "direct"]


def test_awkward_names_and_no_events(tmp_path):
    u0 = {name: k for k, name in enumerate(AWKWARD)} | {"w": [1.0, 2.0]}
    problem = jk.JumpProblem(jk.Jump(0.0, {"time": 1}, name="\0" + "é" * 70_000), u0, (0, 1))
    sol = jk.solve(problem, "direct")
    assert_same(sol, again(sol, tmp_path))
    runs = jk.ensemble(problem, 2, "direct", events=True)
    assert_same(runs, again(runs, tmp_path))
    sol = jk.solve(problem, "direct", saveat=[], events=True)
    assert_same(sol, again(sol, tmp_path))


def test_parents_and_sweeps(problem, tmp_path):
    model = jk.Hawkes([1, 2], np.full((2, 2), 0.3), jk.kernels.Exponential(1.0), (0, 5))
    runs = jk.ensemble(model, 5, "cluster", seed=1, events=True, workers=2)
    for old, new in zip(runs, again(runs, tmp_path), strict=True):
        assert_same(old, new)
        assert (
            new.events.parent < np.arange(len(new.events))
        ).all() and new.events.parent.max() >= 0
    sweep = {"w": [[0, 1], [2, 3]], "X": [1, 2]}
    loaded = again(
        jk.ensemble(problem.replace(tspan=(1, 2)), 2, "direct", seed=1, sweep=sweep), tmp_path
    )
    assert {name: each.tolist() for name, each in loaded.sweep["u0"].items()} == sweep


def test_a_changed_number_is_noticed(sol, tmp_path):
    sol.save(path := tmp_path / "result.nc")
    path.write_bytes(path.read_bytes().replace(sol["v"][-1].tobytes(), np.float64(7).tobytes()))
    with pytest.raises(jk.ModelError, match="damaged"):
        jk.load_result(path)


def test_events_alone_can_be_saved(sol, tmp_path):
    loaded = again(sol, tmp_path, names=[])
    assert loaded.names == [] and np.array_equal(loaded.events.time, sol.events.time)


def test_a_full_disk_is_an_error_that_leaves_the_old_file_and_the_result(sol, runs, tmp_path):
    resource = pytest.importorskip("resource")
    sol.save(tmp_path / "result.nc")
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    for write in (runs.save, runs.to_csv):
        resource.setrlimit(resource.RLIMIT_FSIZE, (5000, usual[1]))
        try:
            with pytest.raises(OSError, match="too large"):
                write(tmp_path / "result.nc")
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, usual)
    assert os.listdir(tmp_path) == ["result.nc"]
    assert_same(sol, jk.load_result(tmp_path / "result.nc"))
    assert_same(runs, again(runs, tmp_path))


def test_damage_anywhere_is_refused(sol, tmp_path):
    sol.save(path := tmp_path / "result.nc")
    good = path.read_bytes()
    places = [*range(0, len(good), 101), *range(len(good) - 50, len(good))]
    flipped = [good[:k] + bytes([good[k] ^ 4]) + good[k + 1 :] for k in places]
    for content in [*flipped, good[:-48], good[:-512] + bytes(512), good + b"\0"]:
        path.write_bytes(content)
        with pytest.raises(jk.ModelError, match="damaged"):
            jk.load_result(path)


def test_a_file_without_a_seal_neither_hangs_nor_loses_an_array(tmp_path):
    good, path = (DATA.parent / "released/result.nc").read_bytes(), tmp_path / "old.nc"
    heap, index = good.index(b"GCOL") + 16, good.rindex(b"TREE\x01") + 6
    for start, size in [(heap, 512), (index, 2)]:
        path.write_bytes(good[:start] + bytes(size) + good[start + size :])
        with pytest.raises(jk.ModelError, match="damaged"):
            jk.load_result(path)


def test_format_1_is_still_read():
    runs = jk.load_result(DATA / "format-1.nc")
    assert (runs.seed, runs.aggregator, runs.t.tolist()) == (2**80, "direct", [0, 1, 2])
    assert runs.status.tolist() == ["max_events", "max_events", "finished", "max_events"]
    assert runs["X"].tolist() == [[0, 4, None], [0, 2, None], [0, 1, 3], [0, 2, None]]
    assert runs[0].events.names == ["birth", "hit"]
    for path in runs:
        assert path["a/b"][-1] == pytest.approx(
            path.events.mark[(path.events.jump == 1) & (path.events.time <= path.t[-1])].sum()
        )


def edited(tmp_path, **attributes):
    path = shutil.copy(DATA / "format-1.nc", tmp_path)
    with h5py.File(path, "r+") as file:
        file.attrs.update(attributes)
    return path


def test_other_files_are_refused_by_cause(tmp_path, monkeypatch):
    whole = (DATA / "format-1.nc").read_bytes()
    for content, cause in [
        (b"", "not a NetCDF"),
        (b"time\n1", "read_events"),
        (whole[:3000], "damaged"),
    ]:
        (tmp_path / "bad.nc").write_bytes(content)
        with pytest.raises(jk.ModelError, match=cause):
            jk.load_result(tmp_path / "bad.nc")
    xr.Dataset({"x": ("n", [1])}).to_netcdf(tmp_path / "foreign.nc", engine="h5netcdf")
    with pytest.raises(jk.ModelError, match="not written by `save`"):
        jk.load_result(tmp_path / "foreign.nc")
    with pytest.raises(jk.ModelError, match="has format 2"):
        jk.load_result(edited(tmp_path, jumpkit_format=2))
    with pytest.raises(jk.ModelError, match="damaged"):
        jk.load_result(edited(tmp_path, jumpkit_manifest="[]"))
    monkeypatch.setattr(jk.settings, "memory_limit", 100)
    with pytest.raises(jk.MemoryLimitError):
        jk.load_result(DATA / "format-1.nc")


def test_a_file_cannot_name_a_class(tmp_path):
    with xr.open_dataset(DATA / "format-1.nc") as content:
        manifest = json.loads(content.attrs["jumpkit_manifest"])
    manifest["failures"] = [{"path": 0, "type": "SystemExit", "message": "now"}]
    error = jk.load_result(edited(tmp_path, jumpkit_manifest=json.dumps(manifest))).failures[0]
    assert (type(error), str(error)) == (jk.SimulationError, "SystemExit: now")
