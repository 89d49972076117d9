import datetime

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from cosim.errors import ScenarioError
from cosim.files.graphs.topologies import read_positions, read_topology
from cosim.files.logs.recordings import read_recording
from cosim.files.models.matrices import read_matrix

NAN = np.nan
LAYOUTS = {
    "plain": "time,a,b\n0,1.5,2\n0.5,-3,1200.5\n",
    "semicolons": "time;a;b\n0;1,5;2\n0,5;-3;1.200,5\n",
    "tabs": "TIME\tA\tB\n0\t1,5\t2\n0,5\t-3\t1 200,5\n",
    "aligned tabs": "time\ta\tb\n0\t\t1.5\t2\n0.5\t-3\t\t1200.5\n",
    "spaces": "time (s)  a  b\n 0 1,5 2\n 0,5 -3 1200,5\n",
    "quoted": '"time","a","b"\n"0","1,5","2"\n"0,5","-3","1200,5"\n',
    "thousands": 'time, a, b\n0, 1.5, 2\n0.5, -3, "1,200.5"\n',
    "title": "Run 7, north wall\nrate,100\n2024-01-05\n\ntime,a,b\n\n0,1.5,2\n,,\n0.5,-3,1200.5\n",
    "title as wide": "My first log\ntime a b\n0 1.5 2\n0.5 -3 1200.5\n",
    "comments": "# by savetxt\n# time a b\n0 1.5 2 # first\n% pause\n0.5 -3 1200.5\n",
    "units row": "time,a,b\nms,°C,hPa\n0,1.5,2\n500,-3,1200.5\n",
    "units in cells": "time,a,b\n0 ms,1.5 °C,2\n500 ms,-3 °C,1200.5\n",
    "row names": '"time" "a" "b"\n"1" 0 1.5 2\n"2" 0.5 -3 1200.5\n',
    "pandas index": ",time,a,b\n0,0,1.5,2\n1,0.5,-3,1200.5\n",
    "margins": ";;;;\n;time;a;b;\n;0;1,5;2;\n;0,5;-3;1200,5;\n",
    "stated separator": "sep=|\ntime|a|b\n0|1.5|2\n0.5|-3|1200.5\n",
    "joined logs": "time,a,b\n0,1.5,2\ntime,a,b\n0.5,-3,1200.5\n",
    "totals": "time,a,b\n0,1.5,2\n0.5,-3,1200.5\nTotal,-1.5,1202.5\n",
    "newest first": "a,b,time_ms\n-3,1200.5,1700000000500\n1.5,2,1700000000000\n",
    "date apart": "date time a b\n2024-01-05 23:59:59.75 1.5 2\n2024-01-06 00:00:00.25 -3 1200.5\n",
    "date with a space": "when a b\n2024-01-05 23:59:59.75 1.5 2\n2024-01-06 00:00:00.25 -3 1200.5\n",
    "afternoon apart": "day clock a b\n1/31/2024 11:59:59.75 AM 1.5 2\n1/31/2024 12:00:00.25 PM -3 1200.5\n",
    "text column": 'time,a,b,remark\n0,1.5,2,"one\ntwo; three"\n0.5,-3,1200.5,\n',
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_same_recording(save, layout):
    recording = read_recording(save(LAYOUTS[layout]))
    assert recording.times.tolist() == [0, 0.5]
    assert recording.values.tolist() == [[1.5, 2], [-3, 1200.5]]
    assert [recording.index("a"), recording.index("B")] == [0, 1]


def test_workbooks(tmp_path):
    book = openpyxl.Workbook()
    start = datetime.datetime(2024, 1, 2)
    for row in [["Title"], [], ["When", "a"], [start, 1.234], [start + datetime.timedelta(seconds=90), None]]:
        book.active.append(row)
    book.save(path := tmp_path / "log.xlsx")
    recording = read_recording(path)
    assert_array_equal(np.column_stack([recording.times, recording.values]), [[0, 1.234], [90, NAN]])
    book.active["B5"] = "=1+1"
    book.save(path)
    with pytest.raises(ScenarioError, match="formula in cell B5"):
        read_recording(path)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("2024-01-31T23:59:00Z", "2024-02-01T01:01:00+01:00"),
        ("31/01/2024 23:59", "01/02/2024 00:01"),
        ("1/31/24 11:59:00 PM", "2/1/24 12:01:00 AM"),
        ("01.02.2024 23:59", "02.02.2024 00:01"),
        ("31-Jan-2024 23:59:00", "01-Feb-2024 00:01:00"),
        ("January 31, 2024 11:59 pm", "February 1, 2024 12:01 am"),
        ("Wed Jan 31 23:59:00 2024", "Thu Feb  1 00:01:00 2024"),
        ("2024/01/31 23:59:00,5", "2024/02/01 00:01:00,5"),
        ("01/02/2024 10:00", "01/02/2024 10:02"),
        ("20240131235900", "20240201000100"),
        ("2024-03-31 01:59:00 CET", "2024-03-31 03:01:00 CEST"),
        ("10:00:00:500", "10:02:00:500"),
        ("23:59:00", "00:01:00"),
        ("1706745540.123", "1706745660.123"),
    ],
)
def test_spellings_of_two_minutes(save, first, second):
    assert read_recording(save(f"time;a\n{first};1\n{second};2\n")).times.tolist() == [0, 120]


@pytest.mark.parametrize(
    ("text", "key", "value", "row"),
    [
        ("date,a\n01/02/2024,1\n01/03/2024,2", "date_order", "mdy", [86400, 2]),
        ("date,a\n01/02/2024,1\n01/03/2024,2", "date_order", "dmy", [29 * 86400, 2]),
        ("t\ta\n0\t1,234\n1\t2,345", "decimal", ",", [1, 2.345]),
        ("t\ta\n0\t1,234\n1\t2,345", "decimal", ".", [1, 2345]),
        ("time,a\n700000000000,1\n700000000250,2", "time_unit", 1e-3, [0.25, 2]),
        ("timestamp,a\n45365.4166666667,1\n45365.4173611111,2", "time_unit", 86400, [60, 2]),
        ("date,a\n45352.25,1\n45352.75,2", "time_unit", 86400, [43200, 2]),
        ("x,a\n3,1\n5,2", "time", "X", [2, 2]),
        ("reading,a\n3,1\n5,2", "period", 5, [10, 2]),
        ("1 7\n2 8", "period", 30, [30, 2, 8]),
        ("t,k,a\n0,7,1\n0,8,2\n1,7,3\n1,8,4", "series", "k", [1, 3, 4]),
    ],
)
def test_an_ambiguity_names_the_key_that_settles_it(save, text, key, value, row):
    with pytest.raises(ScenarioError) as caught:
        read_recording(save(text))
    assert caught.value.key == key
    recording = read_recording(save(text), **{key: value})
    assert [recording.times[-1], *recording.values[-1]] == row


@pytest.mark.parametrize("ids", [("2", "10"), ("2.0", "10.0")])
def test_a_long_layout_becomes_wide(save, ids):
    recording = read_recording(save("t,mote_id,x,y\n0,{1},1,2\n0,{0},3,4\n1,{0},5,6\n".format(*ids)))
    assert recording.columns == ("x_2", "x_10", "y_2", "y_10")
    assert_array_equal(recording.values, [[3, 1, 4, 2], [5, NAN, 6, NAN]])


def test_two_header_rows_are_joined(save):
    recording = read_recording(save("Time (s);Gyro;;Mag;\n;X;Y;X;Y\n0;1;2;3;4\n1;5;6;7;8\n"))
    assert recording.columns == ("Gyro X", "Gyro Y", "Mag X", "Mag Y")
    with pytest.raises(ScenarioError, match="Did you mean 'Gyro X'"):
        recording.index("gyrox")


def test_short_names_under_a_title_are_not_units(save):
    assert read_recording(save("My first log\nt v a\n0 1 2\n1 3 4")).columns == ("v", "a")


def test_a_thousands_mark_that_only_other_numbers_show_is_noted(save):
    recording = read_recording(save("t (s);a\n0;1.234\n1;2,5"))
    assert recording.values.tolist() == [[1234], [2.5]]
    assert "'1.234' on line 2 for thousands" in recording.notes[0]


def test_one_column_with_decimal_commas(save):
    assert read_recording(save("level\n1,5\n2,25\n3,0\n"), period=2).values.tolist() == [[1.5], [2.25], [3]]


def test_gaps_disorder_and_repeats_are_mended_and_noted(save):
    text = "time (s),a,b\n4,n/a,-999\n0,1,ERR\n0,3,5\n,9,9\n7,inf,2\n9,4\n"
    recording = read_recording(save(text), missing=[-999, "err"])
    assert recording.times.tolist() == [0, 4, 7, 9]
    assert_array_equal(recording.values, [[2, 5], [NAN, NAN], [NAN, 2], [4, NAN]])
    for said in ("backwards on line 3", "same time, first on line 4", "without a time, first on line 5", "on line 7"):
        assert said in " ".join(recording.notes)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("t,a\n0,1\n1,1O.5x\n2,3", "line 3 has '1O.5x'"),
        ("t,a\nabout 0,1\n1,2\n2,3", "line 2 has 'about 0'"),
        ("t,a\n0,1\n1,2,5\n2,3", "line 3 has 3 cells"),
        ('t,a\n0,"1\n1,2\n2,3', "line 2 has a quote"),
        ("date,a\n2024-02-28,1\n2024-02-30,2", "line 3 has '2024-02-30'"),
        ("t,a\n0,1,5\n1,2,5", "line 2 has 3 cells under 2 names"),
        ("t,a\n", "no numbers"),
        ("", "no rows"),
    ],
)
def test_a_slip_is_reported_with_its_line(save, text, message):
    with pytest.raises(ScenarioError, match=message):
        read_recording(save(text))


CELLS = [
    "",
    "t",
    "id",
    "from",
    "to",
    "loss",
    "x",
    "y",
    "0",
    "1",
    "1,5",
    "1.234",
    "nan",
    "1e999",
    "5 ms",
    "(s)",
    '"',
    "#",
]
CELLS += ["2024-01-02", "10:00", "1/2/24", "{", "²", "Total"]


@settings(max_examples=200)
@given(rows=st.lists(st.lists(st.sampled_from(CELLS), max_size=4), max_size=5), separator=st.sampled_from(",; \t"))
def test_any_table_is_read_or_refused_in_words(save, rows, separator):
    path = save("\n".join(map(separator.join, rows)))
    for read in (
        read_recording,
        lambda path: read_recording(path, period=1),
        read_topology,
        read_positions,
        read_matrix,
    ):
        try:
            read(path)
        except ScenarioError as error:
            named = error.file
        else:
            continue
        assert named == str(path)


@pytest.mark.parametrize(
    ("name", "options", "shape", "column", "first"),
    [
        ("recordings/xio_fusion_sensor_data.csv", {}, (13514, 9), "gyroscope x", 0.01644619),
        ("recordings/TStick_Test02_Trial1.csv", {}, (8993, 13), "IMU Acceleration Z", 9.7958),
        ("recordings/occupancy_datatest.txt", {}, (2665, 6), "co2", 749.2),
        ("recordings/suthaharan_multihop.csv", {"period": 5}, (4690, 16), "temperature_1", 30.21),
        ("intel_lab/subsfin.txt", {"period": 30}, (5760, 52), "2", 19.04),
    ],
)
def test_published_recordings(data, name, options, shape, column, first):
    recording = read_recording(data / name, **options)
    assert recording.values.shape == shape
    assert recording.values[0, recording.index(column)] == first
