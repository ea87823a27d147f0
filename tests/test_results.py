import csv
import io
import os
import pickle
import subprocess
import sys

import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure

import jumpkit as jk

matplotlib.use("Agg")

AWKWARD = ["=1+1", "<b>x</b>", r"$\frac$", "_x", "time", "a,b", "a;@b", "two\nlines"]


def hit(u, p, t, rng):
    u.v += 1
    u.w[1] += 2
    return rng.random()


@pytest.fixture(scope="module")
def problem():
    jumps = [
        jk.MassActionJump("0 -> X", 3.0, name="birth"),
        jk.MassActionJump("X -> 0", 0.5),
        jk.Jump(1.0, hit, name="=hit"),
    ]
    return jk.JumpProblem(
        jumps,
        {"X": 0, "v": 0.0, "w": np.zeros(2)},
        (1, 6),
        flow=lambda u, p, t: {"v": -u.v},
        observables={"twice": lambda u, p, t: 2 * u.X},
    )


@pytest.fixture(scope="module")
def sol(problem):
    return jk.solve(problem, "direct", seed=1)


@pytest.fixture(scope="module")
def runs(problem):
    return jk.ensemble(problem, 40, "direct", seed=1, saveat=1.0, events=True, workers=2)


@pytest.fixture(scope="module")
def cut(problem):
    with pytest.warns(jk.JumpkitWarning, match="max_events"):
        return jk.ensemble(problem, 20, "direct", seed=1, saveat=1.0, max_events=22)


@pytest.fixture(scope="module")
def awkward():
    problem = jk.JumpProblem(
        jk.Jump(2.0, {"time": 1}, name="$^$"), dict.fromkeys(AWKWARD, 0), (0, 2)
    )
    return jk.solve(problem, "direct", seed=1)


def rows_of(result, *args, **options):
    file = io.StringIO()
    result.to_csv(file, *args, **options)
    return list(csv.reader(io.StringIO(file.getvalue())))


def new_axes():
    return Figure().subplots()


def test_elements_can_be_read_by_name(sol, runs):
    assert np.array_equal(sol["w[1]"], sol["w"][:, 1])
    assert np.array_equal(runs["w[1]"], runs["w"][:, :, 1])
    with pytest.raises(KeyError, match=r"shape is \(2,\)"):
        sol["w[2]"]


def test_each_path_keeps_its_own_events(problem, sol, runs):
    assert np.array_equal(runs[0].events.time, sol.events.time)
    assert np.array_equal(runs[0].events.mark, sol.events.mark, equal_nan=True)
    assert sol.events.names == ["birth", "X -> 0", "=hit"]
    for path in runs:
        births, deaths, hits = path.events.counts()
        assert (path["X"][-1], path["w"][-1, 1]) == (births - deaths, 2 * hits)


def test_a_run_that_leaps_offers_no_partial_log():
    decay = jk.JumpProblem(jk.MassActionJump("X -> 0", 1.0), {"X": 10**6}, (0, 1))
    with pytest.raises(jk.ModelError, match="does not leap"):
        jk.solve(decay, "tau_leaping", seed=1).to_pandas("events")


def test_csv_holds_every_digit(sol):
    header, *rows = rows_of(sol)
    assert header == ["time", "X", "v", "w[0]", "w[1]", "twice"]
    assert np.array_equal(np.array(rows, float).T[:3], [sol.t, sol["X"], sol["v"]])
    assert rows[-1][1].isdigit()


def test_csv_of_an_ensemble_leaves_masked_cells_empty(cut):
    header, *rows = rows_of(cut, names="X")
    assert header == ["path", "time", "X"]
    assert [row[2] == "" for row in rows] == cut["X"].mask.ravel().tolist()
    assert [int(row[2]) for row in rows if row[2]] == cut["X"].compressed().tolist()
    assert [int(row[0]) for row in rows] == np.repeat(range(20), 6).tolist()


def test_csv_holds_no_formula(awkward, sol):
    assert rows_of(awkward)[0] == [
        "time", "'=1+1", "<b>x</b>", r"$\frac$", "_x", "time_", "a,b", "a;'@b", "two\nlines"
    ]  # fmt: skip
    assert {row[2] for row in rows_of(sol, "events")[1:]} == {"birth", "X -> 0", "'=hit"}


def test_csv_to_a_path_keeps_links_and_modes(sol, tmp_path):
    target, link = tmp_path / "real.csv", tmp_path / "link.csv"
    target.touch(0o600)
    link.symlink_to(target)
    sol.to_csv(link)
    assert target.read_text().startswith("time,X") and link.is_symlink()
    assert target.stat().st_mode & 0o777 == 0o600
    assert sorted(os.listdir(tmp_path)) == ["link.csv", "real.csv"]
    with pytest.raises(FileNotFoundError, match=r"absent/out\.csv"):
        sol.to_csv(tmp_path / "absent" / "out.csv")


def test_solving_and_writing_csv_load_no_heavy_library():
    code = """if True:
        import io, sys
        import jumpkit as jk
        sol = jk.solve(jk.JumpProblem(jk.Jump(1.0, {"x": 1}), {"x": 0}, (0, 1)), "direct")
        sol.to_csv(io.StringIO()), sol._repr_html_(), jk.load_result
        sys.exit(sorted({"pandas", "xarray", "matplotlib", "h5py", "neo"} & set(sys.modules)) or 0)
    """
    subprocess.run([sys.executable, "-c", code], check=True)


def test_to_xarray(sol, runs, cut):
    one, many = sol.to_xarray(), runs.to_xarray()
    assert np.array_equal(one["w"], sol["w"]) and one["X"].dtype == np.int64
    assert np.array_equal(one["event_time"], sol.events.time) and one.attrs["seed"] == "1"
    assert many["w"].dims == ("path", "time", "w_dim_0")
    assert np.array_equal(many["X"].sel(time=3.0), runs["X"][:, 2])
    assert np.array_equal(many["event_time"][many["event_path"] == 7], runs[7].events.time)
    assert np.array_equal(cut.to_xarray("X")["X"].isnull(), cut["X"].mask)


def test_to_pandas(sol, runs, cut):
    assert np.array_equal(sol.to_pandas()["w[1]"], sol["w"][:, 1])
    assert np.array_equal(runs.to_pandas().loc[7]["v"], runs["v"][7])
    assert np.array_equal(cut.to_pandas()["X"].isna(), cut["X"].mask.ravel())
    assert cut.to_pandas()["X"].dtype == "Int64"
    events = runs.to_pandas("events")
    births = events[events["name"] == "birth"].groupby("path").size()
    assert births.tolist() == [path.events.counts()[0] for path in runs]
    with pytest.raises(jk.ModelError, match="events=True"):
        cut.to_pandas("events")
    with pytest.raises(jk.ModelError, match="names="):
        sol.to_pandas("X")


def test_to_neo(sol, runs):
    pytest.importorskip("neo")
    train = sol.to_neo("ms").segments[0].spiketrains[2]
    assert np.array_equal(train.magnitude, sol.events.by_jump()[2])
    assert (train.name, float(train.t_start), float(train.t_stop.rescale("s"))) == (
        "=hit",
        1,
        0.006,
    )
    assert np.array_equal(train.array_annotations["mark"], sol.events.mark[sol.events.jump == 2])
    segments = runs.to_neo(jumps="birth").segments
    assert np.array_equal(segments[9].spiketrains[0].magnitude, runs[9].events.by_jump()[0])
    with pytest.raises(jk.ModelError, match="unit of time"):
        sol.to_neo("kg")


def test_a_missing_extra_names_the_command(sol, monkeypatch):
    monkeypatch.setitem(sys.modules, "neo", None)
    with pytest.raises(ImportError, match=r'pip install "jumpkit\[neo\]"'):
        sol.to_neo()


def test_statistics(runs):
    assert np.array_equal(runs.mean("w"), runs["w"].mean(axis=0))
    assert np.allclose(runs.std("X") ** 2, runs["X"].var(axis=0, ddof=1))
    assert np.array_equal(runs.quantile("X", [0, 0.5])[1], np.median(runs["X"], axis=0))
    with pytest.raises(jk.ModelError, match="from 0 to 1"):
        runs.quantile("X", 95)


def test_statistics_leave_out_masked_paths_and_say_so(cut):
    with pytest.warns(jk.JumpkitWarning, match="biased"):
        medians = cut.quantile("X", 0.5)
    assert np.array_equal(medians, np.ma.median(cut["X"], axis=0))


def test_counts_are_drawn_as_steps_and_jumps_stay_upright(sol):
    ax = new_axes()
    assert sol.plot(["X", "v"], ax=ax) is ax
    count, curve = ax.lines
    assert count.get_drawstyle() == "steps-post" and np.array_equal(count.get_ydata(), sol["X"])
    t, v = curve.get_data()
    rises = np.diff(v) > 0.5
    assert rises.sum() == sol.events.counts()[2] and np.diff(t)[rises].max() < 1e-14


def test_bands_lie_between_quantiles(runs):
    ax = runs.plot("X", bands=0.5, ax=new_axes())
    assert np.array_equal(ax.lines[0].get_ydata(), runs.mean("X"))
    corners = ax.collections[0].get_paths()[0].vertices
    assert set(corners[corners[:, 0] == 6, 1]) == set(runs.quantile("X", [0.25, 0.75])[:, -1])


def test_raster(sol):
    ax = sol.events.plot(["=hit", 0], ax=new_axes())
    t, row = ax.lines[0].get_data()
    assert np.array_equal(t[row == 0], sol.events.by_jump()[2])
    assert [label.get_text() for label in ax.get_yticklabels()] == ["=hit", "birth"]


def test_a_large_state_is_drawn_in_part():
    family = jk.JumpFamily(500, 1.0, {"n": 1})
    sol = jk.solve(jk.JumpProblem(family, {"n": np.zeros(500)}, (0, 1)), "direct", seed=1)
    assert sol.plot(ax=new_axes()).get_legend().get_title().get_text() == "first 10 of 500"


def test_names_stay_text(awkward):
    assert "<b>x" not in awkward._repr_html_() and "&lt;b&gt;x" in awkward._repr_html_()
    ax = awkward.plot(ax=new_axes())
    assert len(ax.get_legend().get_texts()) == len(AWKWARD)
    for drawn in (ax, awkward.events.plot(ax=new_axes())):
        drawn.figure.savefig(io.BytesIO())  # Either name would be an error as mathtext.


def test_repr(sol, cut):
    assert repr(sol).startswith(
        f"<Solution: finished at t=6, {len(sol.events)} events by direct; X"
    )
    assert f"20 paths ({(cut.status == 'max_events').sum()} cut short)" in repr(cut)


def test_results_can_be_pickled(problem, runs):
    sol = jk.solve(problem, "direct", seed=1, progress=lambda done: None)
    assert pickle.loads(pickle.dumps(sol))(2.5)["v"] == sol(2.5)["v"]
    copy = pickle.loads(pickle.dumps(runs))
    assert np.array_equal(copy["w"], runs["w"])
    assert np.array_equal(copy[3].events.time, runs[3].events.time)
