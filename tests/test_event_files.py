import gzip
import io

import numpy as np
import pandas as pd
import pytest

import jumpkit as jk

PLAIN = "time,node,mark\n1250.75,axón,2.5\n0.5,soma,\n3,axón,-1\n"


def read(content, **options):
    content = content if isinstance(content, bytes) else content.encode()
    return jk.read_events(io.BytesIO(content), **options)


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (PLAIN, {}),
        *((PLAIN.encode(code), {}) for code in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")),
        (PLAIN.encode("cp1252"), {"encoding": "cp1252"}),
        (gzip.compress(PLAIN.encode(), mtime=0), {}),
        (PLAIN.replace("time,node", "timestamps,node_ids"), {}),
        *((PLAIN.replace(",", each), {}) for each in ("\t", ";", "|", " , ")),
        *((PLAIN.replace("\n", each), {}) for each in ("\r\n", "\r", "\n\n,,\n")),
        (PLAIN.replace(",", ";").replace(".", ","), {}),
        (PLAIN.replace("ó", "o\u0301", 1).replace("-", "\u2212"), {}),
        (PLAIN.replace("1250.75", '"1,250.75"'), {}),
        (
            "sep=;\n"
            + PLAIN.replace(",", ";")
            .replace("1250.75", "1.250,75")
            .replace("2.5", "2,5")
            .replace("0.5", "0,5"),
            {},
        ),
        ("Spike times, rat 7\nDate:,2024-01-31\n\n" + PLAIN + "# the end\n", {}),
        (PLAIN.replace("time,node,mark", "Spike Time (ms),Neuron_ID,MAGNITUDE"), {}),
        (PLAIN.replace("time,node,mark", "wann,wo,wie"), dict(time="wann", node="wo", mark=2)),
        (PLAIN.removeprefix("time,node,mark\n"), {}),
        ("# t node mark\n1.25075e3   axón\t2.5\n.5 soma nan\n3 axón -1\n", {}),
        (",mark,time,node\n0,2.5,1250.75,axón\n1,NA,0.5,soma\n2,-1,3,axón\n", {}),
    ],
)
def test_the_same_events_however_they_are_saved(content, options):
    events = read(content, **options)
    assert (events.time.tolist(), events.jump.tolist()) == ([0.5, 3, 1250.75], [1, 0, 0])
    assert np.array_equal(events.mark, [np.nan, -1, 2.5], equal_nan=True)
    assert events.names == ["axón", "soma"]


def test_one_column():
    for content in (
        "time\n1,5\n0,25\n",
        "1.5\n0.25",
        "My cell\n1.5\n0.25",
        "Zeit in \xb5s\nt\n1.5\n.25",
    ):
        events = read(content.encode("cp1252"))
        assert (events.time.tolist(), events.counts().tolist()) == ([0.25, 1.5], [2])


def test_nodes():
    numbered = "time,node\n1,3\n2,1.0\n"
    assert read(numbered).counts().tolist() == [0, 1, 0, 1]
    assert read(numbered, nodes=6).n_jumps == 6
    assert read(numbered, nodes=[1, 2, 3]).jump.tolist() == [2, 0]
    assert read("time,node\n1,n10\n2,n2\n3,NA\n4,#1\n").names == ["#1", "NA", "n2", "n10"]
    assert read("time,node\n1,720575940621039145\n2,720575940621039144\n").jump.tolist() == [1, 0]
    assert read("time,node\n", nodes=2).counts().tolist() == [0, 0]


def test_what_numpy_writes(tmp_path):
    np.savetxt(tmp_path / "events.txt", [[0.5, 12], [2.0, 0]])
    assert jk.read_events(tmp_path / "events.txt").jump.tolist() == [12, 0]


def test_timestamps():
    assert read('time\n2 Jan 2024 12:00\n"January 4, 2024"\n', unit="d").time.tolist() == [0, 1.5]
    stamps = "time\n2024-03-02 00:00:00\n2024-02-28T12:00\n"
    assert read(stamps, unit="d").time.tolist() == [0, 2.5]
    assert read(stamps, unit="hours", origin="2024-02-28").time.tolist() == [12, 72]
    zoned = "time\n2024-01-01T00:00:00.25Z\n2024-01-01T01:00:01+01:00\n"
    assert read(zoned, unit="ms").time.tolist() == [0, 750]
    split = "Date;Time\n02/01/2024;10:00\n01/02/2024;10:00\n"
    assert read(split, unit="d", time_format="%d/%m/%Y %H:%M").time.tolist() == [0, 30]
    assert read("time\n25:00:30.0\n", unit="min").time.tolist() == [1500.5]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "empty"),
        (b"PK\x03\x04", {}, "workbook"),
        (PLAIN.encode("cp1252"), {}, "line 2.*encoding="),
        ("time;node\n1,250;a\n", {}, "line 2.*decimal="),
        ("time;node\n1.250;a\n", {}, "decimal="),
        ("time;node\n1,5;a\n2.5;a\n", {}, "line 3.*decimal sign ','"),
        ("time,node\n1,5,a\n", {}, "line 2 has 3 cells"),
        ("1,5\n2,7\n", {}, "time=0, node=1.*decimal commas"),
        ("3 0.5\n4 0.7\n", {}, "no header"),
        ("a,b\n1,2\n", {}, "Pass `time=`"),
        ("time,who\n1,a\n", {}, "Pass `node=`"),
        ("time,unit,channel\n1,2,3\n", {}, "Pick with `node=`"),
        ("trial,time\n1,0.5\n2,0.5\n", {}, "several paths"),
        ("time\n1\ninf\n", {}, "line 3.*'inf'"),
        ("time\n1\n1e999\n", {}, "line 3"),
        ("time,node\n1,a\n,b\n", {}, "line 3"),
        ("time,node\n1,a\n2\n", {}, "line 3 has no node"),
        ('time,node\n1,"a\n2,b\n3,c\n', {}, "line 2.*quote"),
        ("time,node\n1,a\n", {"nodes": ["b"]}, "not among"),
        ("time,node\n1,soma\n2,Soma\n", {}, "Spell them alike"),
        ("time\nabout 1\n2\n", {}, "line 2.*not a finite number"),
        ("time,node\n1,0\n2,NaN\n3,2\n", {}, "line 3.*'NaN'"),
        ("time,node\n1,0.5\n", {}, "not a whole number"),
        ("time\n1\n#DIV/0!\n", {}, "line 3"),
        ("time\n2024-01-01\n", {}, "unit="),
        ("time\n45292.5\n", {"unit": "s"}, "plain numbers"),
        ("time\n01/02/2024\n", {"unit": "d"}, "time_format="),
        ("time\n2024-01-01 00:00Z\n2024-01-01 00:00\n", {"unit": "s"}, "line 3.*time zone"),
        (gzip.compress(PLAIN.encode(), mtime=0)[:-9], {}, "truncated gzip"),
        ("date\n20210131\n", {}, "timestamps.*unit="),
        ("date,spike_s\n2021-03-04,1.5\n2021-03-04,2\n", {"unit": "s"}, "'spike_s'"),
        ("date,x\n2021-03-04,1.5\n2021-03-04,2\n", {"unit": "s", "node": False}, "may be in"),
        ("9.5 1 2.5 7\n9.7 2 3.5\n", {}, "no header"),
        ("date,t_ms\n2021-03-04,1.5\n2021-03-04,2\n", {"unit": "s"}, "'t_ms'"),
        ("date,a,b\n2021-03-04,10:00,11:00\n", {"unit": "s"}, r"may be in \['a', 'b'\]"),
        ("date,a\n2021-03-04,10:00\n2021-03-04,\n", {"unit": "s", "node": False}, "line 3"),
        ("time\n2024-01-31\nJan 5\n", {"unit": "d"}, "line 3"),
        ("time\n2024-02-30\n", {"unit": "d"}, "line 2"),
        ("1 2.5 3.5 4.5\n2 4.5\n", {}, "label or a time"),
        ("0.5 2.5 3.5 4.5\n\n0.2 4.5\n", {}, "line 2 is blank.*nodes=3"),
        (PLAIN, {"mark": "mrak"}, "Did you mean 'mark'"),
    ],
)
def test_a_doubtful_file_gets_its_cause_named(content, options, message):
    with pytest.raises(jk.ModelError, match=message):
        read(content, **options)


@pytest.mark.parametrize(
    ("heading", "form"),
    [
        ("Date,Time UTC", "%Y-%m-%d,%H:%M:%S"),
        ("Uhrzeit,Datum", "%H:%M,%d.%m.%Y"),
        ("date,time_orig", "%m/%d/%Y,%I:%M %p"),
        ("Tag,Time", "%d-%b-%Y,%H:%M:%S.%f+01:00"),
        ("date,hour,minute,second", "%Y/%m/%d,%H,%M,%S.0"),
        ("Year,Mo,Day,Hr,Mn,Sec", "%Y,%m,%d,%H,%M,%S"),
        ("year,month,day,time", "%Y,%m,%d,%H:%M"),
        ("date,time", "%Y%m%d,%H%M%S"),
        ("#YYYY/MM/DD HH:mm:SS.ss ET MAG", "%Y/%m/%d %H:%M:%S.00 eq 2.5"),
        ("date,ora", "%Y-%m-%d 00:00:00,%H:%M"),
        ("year,month,day,hour,minute,Ms,Mo", "%Y,%m,%d,%H,%M,5.%H,1.%He17"),
        ("date", "%Y%m%d%H%M%S"),
        ("time", "%Y%m%dT%H%M%SZ"),
        ("when", "%a %d %B %Y %H:%M"),
        ("date,start,duration", "%Y-%m-%d,%H:%M,00:%H:00"),
    ],
)
def test_a_date_and_its_time_of_day_however_they_are_split(heading, form):
    stamps = pd.Timestamp("2021-01-31 10:30") + pd.to_timedelta([0, 12, 18.25], "h")
    text = "\n".join([heading, *stamps.strftime(form)])
    assert read(text, unit="h", node=False).time.tolist() == [0, 12, 18.25]


def test_compact_dates_and_named_columns():
    assert read("date,mag\n20210131,3\n20210201,3\n", unit="d").time.tolist() == [0, 1]
    split = "date,spike_s\n02/01/2024,1.5\n03/01/2024,2\n"
    options = {"time": ["date", "spike_s"], "time_format": "%d/%m/%Y", "unit": "s"}
    assert read(split, **options).time.tolist() == [0, 86400.5]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("day,time\n1,0.5\n2,0.25\n", {}, r"\['day'\] may be a part"),
        ("time,nsec\n1,5\n1,7\n", {}, r"\['nsec'\] may be a part"),
        ("d,c\n2021-03-04,10:00\n2021-03-04,11:00\n", {"time": "d", "unit": "d"}, r"\['c'\]"),
        ("time,x\n01:00:00,AM\n01:00:00,PM\n", {"unit": "h"}, r"\['x'\]"),
        ("time\n20210131\n20210201\n", {}, "digits of a date"),
        ("date\n210131\n210201\n", {}, "digits of a date"),
        ("time\n095959\n100000\n", {}, "digits of a date or a clock"),
        ("time\n1600000000000000001\n", {}, "origin=1600000000000000001"),
    ],
)
def test_nothing_like_a_part_of_the_time_is_dropped_in_silence(content, options, message):
    with pytest.warns(jk.JumpkitWarning, match=message):
        read(content, node=False, **options)


def test_counts_since_1970_keep_their_nanoseconds():
    start = 1_600_000_000 * 10**9
    whole = f"timestamp\n{start + 1}\n{start + 50}\n"
    assert read(whole, origin=start).time.tolist() == [1, 50]
    assert read(whole, unit="us").time.tolist() == [0, 0.049]
    assert read(whole, unit="ns", origin="2020-09-13 12:26:40").time.tolist() == [1, 50]
    for text in (
        "1600000000.000000001\n1600000000.00000005",
        "2020-01-01 00:00:00.000000001\n2020-01-01 00:00:00.00000005",
    ):
        assert read(f"time\n{text}", unit="ns").time.tolist() == [0, 49]
    assert read("Time (ms)\n1500\n", unit="s").time.tolist() == [1.5]
    assert read("time\n90\n", unit="h", time_format="min").time.tolist() == [1.5]


TRAINS = [[0.5, 1.5, 2.5, 4.0], [], [0.25, 3.0]]


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("0.5 1.5 2.5 4\n\n0.25 3\n", {"nodes": 3}),
        ("# rat 7\na,0.5,1.5,2.5,4\nb\nc,0.25,3\n", {}),
        ("0\t0.5\t1.5\t2.5\t4\n1\n2\t0.25\t3\tnan\tnan\n", {}),
        ("unit,times\n0,0.5,1.5,2.5,4\n2,0.25,3\n", {"trains": True}),
        ('unit,spike_times\n0,"[0.5, 1.5, 2.5, 4.0]"\n1,[]\n2,[0.25 3.]\n', {}),
        ("unit,spike_times\na,0.5 1.5 2.5 4\nb,\nc,0.25 3\n", {}),
    ],
)
def test_a_row_for_each_spike_train(content, options):
    assert [each.tolist() for each in read(content, **options).by_jump()] == TRAINS


@pytest.mark.parametrize(
    "content",
    [
        "date,h,m,s\n2021-01-31,6,30,0\n2021-02-01,18,0,0",
        "date,hour,m,sec\n2021-01-31,6,30,0\n2021-02-01,18,0,0",
        "YYYY,MM,DD,HH,mm,ss\n2021,1,31,6,30,0\n2021,2,1,18,0,0",
        "yr mo dy hr mn sc\n2021 1 31 6 29 60\n2021 2 1 18 0 0",
        "Date seen,Time seen\n01/31/2021 12:00:00 AM,06:30\n02/01/2021 12:00:00 AM,18:00",
        "date,at\n2021-01-31T00:00+01:00,06:30\n2021-02-01T00:00+01:00,18:00",
        "date,referral\n2021-01-31,06:30\n2021-02-01,18:00",
        "time,minute\n2021-01-31 06:30,30\n2021-02-01 18:00,0",
    ],
)
def test_the_parts_of_a_time_are_told_by_their_neighbours(content):
    assert read(content, unit="h", node=False).time.tolist() == [0, 35.5]


@pytest.mark.parametrize(
    ("first", "heading", "second"),
    [
        *(("2021-01-31 2021-02-01", "x", x) for x in ("0630 1800", "6h30 18h", "6PM 7.30am")),
        ("2021-01-31 2021-02-01", "x", "06.10.10 18.10.10"),
        ("2021-01-31T12:00 2021-02-01T12:00", "x", "06:30 18:00"),
        ("2021-01-31T12:30 2021-01-31T01:00", "x", "p.m. p.m."),
        ("2021-01-31T12:30 2021-01-31T13:00", "tz", "+01:00 +02:00"),
        ("2021-01-31T12:30 2021-01-31T13:00", "tv_usec", "5 700"),
        ("2021-01-31 " * 5 + "2021-02-01 " * 5, "x", "1 4 9 13 20 2 3 7 15 22"),
    ],
)
def test_what_looks_like_a_part_of_the_time_is_named(first, heading, second):
    frame = pd.DataFrame({"date": first.split(), heading: second.split()})
    with pytest.warns(jk.JumpkitWarning, match=f"'{heading}'] may be a part"):
        jk.read_events(frame, unit="h", node=False)
    assert len(jk.read_events(frame, time=["date"], unit="h", node=False)) == len(frame)


def test_a_clock_that_passes_midnight_is_named():
    with pytest.warns(jk.JumpkitWarning, match="pass midnight at line 3"):
        read(content := "time\n23:30:00\n00:30:00", unit="h")
    assert read(content, unit="h", origin="00:00:00").time.tolist() == [0.5, 23.5]


def test_data_frames():
    stamps = pd.to_datetime(["2024-01-02 00:00:00.000000001", "2024-01-01 00:00:00.0"], utc=True)
    frame = pd.DataFrame({"time": stamps, "node": [1.0, 0.0], "mag": [np.nan, 1.234]})
    for source in (frame, frame.set_index("time"), frame.assign(time=stamps - stamps[1])):
        events = jk.read_events(source, unit="ns")
        assert (events.time.tolist(), events.jump.tolist()) == ([0, 86400e9 + 1], [0, 1])
        assert np.array_equal(events.mark, [1.234, np.nan], equal_nan=True)
    units = pd.DataFrame({"spike_times": [np.array(each) for each in TRAINS]})
    assert [each.tolist() for each in jk.read_events(units).by_jump()] == TRAINS
    with pytest.raises(jk.ModelError, match="the Series: row 2"):
        jk.read_events(pd.Series([1 / 3, np.nan]))
    with pytest.raises(jk.ModelError, match="a DataFrame or a Neo object"):
        jk.read_events({"time": [1]})


def test_neo_objects():
    neo = pytest.importorskip("neo")
    trains = [neo.SpikeTrain(each, 5, "s") for each in TRAINS]
    assert [each.tolist() for each in jk.read_events(trains).by_jump()] == TRAINS
    with pytest.raises(jk.ModelError, match="different units"):
        jk.read_events(mixed := [trains[0], trains[2].rescale("ms")])
    assert jk.read_events(mixed, unit="ms").time[:2].tolist() == [250, 500]
    cues = neo.Event([1.0, 2.0, 3.0], labels=["go", "cue", "go"], units="s")
    assert (jk.read_events(cues).names, jk.read_events(cues).jump.tolist()) == (
        ["cue", "go"],
        [1, 0, 1],
    )
    jumps = [jk.Jump(5.0, lambda u, p, t, rng: rng.normal(), name=name) for name in "za"]
    runs = jk.ensemble(jk.JumpProblem(jumps, {"x": 0}, (0, 2)), 2, "direct", seed=1, events=True)
    with pytest.raises(jk.ModelError, match="2 segments"):
        jk.read_events(runs.to_neo("ms"))
    events = jk.read_events(runs.to_neo("ms"), where={"segment": 1})
    for field in ("time", "jump", "mark", "names"):
        assert list(getattr(events, field)) == list(getattr(runs[1].events, field))


def test_tied_times_are_named_and_can_be_spread():
    truth = jk.JumpProblem([jk.Jump(0.5, {"n": 1}, name="trade")], {"n": 0}, (0, 5000))
    stamps = np.floor(jk.solve(truth, seed=1).events.time)
    with pytest.warns(jk.JumpkitWarning, match="tied.*'trade' at t=.*`spread=1`") as seen:
        assert jk.diagnostics.ogata_tests([stamps], truth).p_value < 1e-20
    assert seen[0].filename == __file__
    assert jk.diagnostics.ogata_tests([stamps], truth, spread=1).p_value > 0.01
    assert jk.diagnostics.ogata_tests([stamps[::2]], truth, spread=1).p_value < 1e-6


def test_what_to_csv_writes_is_read_back(tmp_path):
    jumps = [jk.Jump(5.0, lambda u, p, t, rng: rng.normal(), name=name) for name in ("z", "=a")]
    runs = jk.ensemble(jk.JumpProblem(jumps, {"x": 0}, (0, 2)), 3, "direct", seed=1, events=True)
    runs.to_csv(tmp_path / "events.csv", "events")
    for options in ({}, {"node": "name", "nodes": ["z", "=a"]}):
        events = jk.read_events(tmp_path / "events.csv", where={"path": 2}, **options)
        for field in ("time", "jump", "mark"):
            assert np.array_equal(getattr(events, field), getattr(runs[2].events, field))
