"""Files as loggers and programs write them. Each holds the same readings, 2 s apart."""

import json
from datetime import datetime, timedelta

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from cosim.errors import ScenarioError
from cosim.files.logs.recordings import read_recording

ROWS = 80
A, B = np.round(np.array([[20], [50]]) + np.cumsum(np.random.default_rng(0).normal(0, 0.1, (2, ROWS)), axis=1), 2)
START = datetime(2023, 5, 4, 23, 59)


def lines(form, head="", step=2):
    """`form` for each row, with its number `i`, its date `t`, its seconds `s`, and its readings `a` and `b`."""
    rows = [
        {"i": i, "s": step * i, "t": START + timedelta(seconds=step * i), "a": A[i], "b": B[i]} for i in range(ROWS)
    ]
    return head + "".join((form(**row) if callable(form) else form.format(**row)) + "\n" for row in rows)


def labview(names, periods="2.000000\t2.000000"):
    return (
        "LabVIEW Measurement\t\nWriter_Version\t2\nSeparator\tTab\nDate\t2023/05/04\nTime\t23:59:00.1875\n"
        f"***End_of_Header***\t\n\t\nChannels\t2\t\t\nSamples\t80\t80\t\nDate\t2023/05/04\t2023/05/04\t\n"
        f"X0\t0.0E+0\t0.0E+0\t\nDelta_X\t{periods}\t\n***End_of_Header***\t\t\t\nX_Value\t{names}\tComment\n"
    )


TOA5 = '"TOA5","Hill","CR300","77","OS9","CPU:a.CR3","12","Fast"\n"TIMESTAMP","RECORD","a","b"\n'
LABVIEW = lines("\t{a}\t{b}", labview("a\tb"))
FORMATS = {
    "TOA5": lines('"{t}",{i},{a},{b}', TOA5 + '"TS","RN","Deg C","%"\n"","","Avg","Smp"\n'),
    "TOA5 of minima": lines('"{t}",{i},{a},{b}', TOA5 + '"TS","RN","","unitless"\n"","","Min","Min"\n'),
    "TOA5 without processing": lines('"{t}",{i},{a},{b}', TOA5 + '"TS","RN","Volts","mV"\n"","","",""\n'),
    "LabVIEW": LABVIEW,
    "LabVIEW with commas": LABVIEW.replace("\t", ","),
    "LabVIEW with decimal commas": LABVIEW.replace(".", ","),
    "LabVIEW in segments": LABVIEW.replace(
        f"\t{A[40]}\t{B[40]}\n", labview("a\tb").split("\n\t\n")[1] + f"\t{A[40]}\t{B[40]}\n"
    ),
    "LabVIEW with time": lines("{s}.000\t{a}\t{b}", labview("a\tb", "1.0\t1.0")),
    "LabVIEW with two times": lines("{s}.0\t{a}\t{s}.0\t{b}", labview("a\tX_Value\tb")),
    "a stated rate": lines("{a},{b}", "# Sample rate: 0.5 Hz\na,b\n"),
    "a stated interval": lines("{a};{b}", "Logging interval (ms);2000\na;b\n"),
    "oscilloscope": lines("{s:.2E},{a},{b}", "x-axis,a,b\nsecond,Volt,Volt\n"),
    "serial monitor": lines("{t:%X}.125 -> {a},{b}", "23:58:00.000 -> Ready\n23:58:00.000 -> a,b\n"),
    "stamp in brackets": lines("[{t}.125] {a} {b}", "a b\n"),
    "stamp and a list": lines("{t:%m/%d/%Y %X} {a}, {b}", "Date Time a, b\n"),
    "labels": lines("{t:%X} -> a: {a}%  b: {b}°C", "Sensor test!\n"),
    "labels with spaced units": lines("{t:%d-%b-%Y %X} a = {a} *C\tb = {b} hPa"),
    "labels with decimal commas": lines("t: {s} a: {a} b: {b}").replace(".", ","),
    "plotter": lines("millis:{s}000,a:{a},b:{b}"),
    "a line for each value": lines("{t}\na: {a} V\nb: {b} V\n-----"),
    "a stamp on each of those": lines("{t:%X} -> a: {a}\n{t:%X} -> b: {b}\n{t:%X} -> "),
    "JSON lines": lines(lambda t, a, b, **_: json.dumps({"time": t.isoformat(), "a": a, "b": b, "site": "roof"})),
    "messages": lines(
        lambda i, s, a, b, **_: "card error, retrying\n" * (i == 9) + f"{s}000,{a},{b}", "Starting...\nmillis,a,b\n"
    ),
    "cut off": lines("{s},{a},{b}", "t,a,b\n") + "160,2",
    "footer": lines("{t:%Y%m%d:%H%M%S},{a},{b}", "time,a,b\n") + "\na: air\nb: soil\n(c) Survey, 2001-2023\n",
    "unpadded clock": lines("{t.hour}:{t.minute}:{t.second},{t.year}.{t.month}.{t.day},{a},{b}", "time,date,a,b\n"),
    "clock with points": lines("{t:%d/%m/%Y;%H.%M.%S};{a};{b};;", "Date;Time;a;b;;\n"),
    "clock with dashes": lines("{t:%Y-%m-%d_%H-%M-%S},{a},{b}", "time,a,b\n"),
    "numbered rows": lines("{i},{t:%m/%d/%y %I:%M:%S %p},{a},{b},", 'Plot: 1a\n#,"Date Time, GMT",a,b,Stopped\n'),
    "ROS": lines("17000{s:05}000000001,{i},{a},{b}", "%time,field.header.seq,a,b\n"),
    "ROS in simulation": lines("1{s:03}000000000,{i},{a},{b}", "%time,field.header.seq,a,b\n"),
    "ROS with dates": lines("{t:%Y/%m/%d/%X}.5,{a},{b}", "time,a,b\n"),
    "PX4": lines("1{s:03}000100,1{s:03}000000,{a},{b}", "timestamp,timestamp_sample,a,b\n"),
    "PX4 with one stamp": lines("1{s:03}000100,{a},{b}", "timestamp,a,b\n"),
    "milliseconds since 1970": lines("17000{s:05}000,{a},{b}", "created,a,b\n"),
    "microseconds since 1970": lines("17000{s:05}000000,{a},{b}", "time,a,b\n"),
    "two clocks": lines("{t},{t}.5,{a},{b}", "sent,received,a,b\n"),
    "InfluxDB": lines(
        ",,0,2023-05-04T00:00:00Z,2023-05-06T00:00:00Z,{t:%FT%X}Z,{a},{b}",
        "#group,false,false,true,true,false,false,false\n#default,_result,,,,,,\n,result,table,_start,_stop,_time,a,b\n",
    ),
    "six parts": lines("{t:%Y\t%m\t%d\t%H\t%M\t%S}\t{a}\t{b}", "Year\tMonth\tDay\tHour\tMinute\tSecond\ta\tb\n"),
    "short parts over units": lines("{t:%y %m %d %H %M %S} {a} {b}", "#YY MM DD hh mm ss a b\n#yr mo dy hr mn s m m\n"),
    "a date and parts": lines("{t:%F,%H,%M,%S},{a},{b}", "Date,Hour,Min,Sec,a,b\n"),
    "parts and a clock": lines("{t:%d,%b,%Y,%X},{a},{b}", "Day,Month,Year,Time,a,b\n"),
    "day of the year": lines("{t:%Y,%j,%H%M%S},{a},{b}", "Year,DOY,MST,a,b\n"),
    "parts with one first word": lines("{t:%H,%M,%S},{a},{b}", "gps_hour,gps_minute,gps_second,a,b\n"),
    "one day beside seconds": lines("2023-05-04,{s},{a},{b}", "date,time,a,b\n"),
    "minutes beside milliseconds": lines("{t:%F %H:%M},{s}000,{a},{b}", "datetime,millis,a,b\n"),
    "digits alone": lines("{t:%Y%m%d,%H%M%S},{a},{b}", "date,time,a,b\n"),
}


@pytest.mark.parametrize("name", FORMATS)
def test_a_format_needs_no_key(save, name):
    log = read_recording(save(FORMATS[name]))
    assert log.times.tolist() == list(range(0, 2 * ROWS, 2))
    assert_array_equal(log.values[:, [log.index("a"), log.index("b")]].T, [A, B])


@pytest.mark.parametrize(
    "form",
    [
        "{t:%m/%d/%Y %X} {a}C, {b}C",
        "{t} {a},{b}",
        "{t} UTC {a}, {b}",
        "{t}, {a} {b}",
        "{t} Temp {a} C, Hum {b} %",
        "{t},{a} *C,{b} %RH",
        "{t}\nTemp: {a}\nTemp: {b}",
        lambda t, a, b, **_: f"{t} {a}; {b}".replace(".", ","),
        "{t:%Y %m %d %H %M %S} {a} {b}",
        "{t:%Y %j %m %d %H %M %S} {a} {b}",
        "{t:%m,%d,%Y,%H,%M,%S},{a},{b}",
        "{t:%d,%m,%Y,%H,%M,%S},{a},{b}",
        "17000{s:05}000 {a} {b}",
        "{t:%d-%b-%Y %H:%M:%S},{a},{b},fe:ab:12",
        lambda i, s, a, b, **_: f"{1000 * s + (i == 7) + 1},{a},{b}",
    ],
)
def test_a_format_without_a_header(save, form):
    log = read_recording(save(lines(form)))
    assert_allclose(log.times, np.arange(ROWS) * 2, atol=2e-3)
    assert_array_equal(log.values.T, [A, B])


def test_the_names_of_a_station_file_are_those_of_its_second_row(save):
    assert read_recording(save(FORMATS["TOA5"])).columns == ("RECORD", "a", "b")


def test_a_reading_that_could_be_a_second_stays_a_reading(save):
    log = read_recording(save(lines(lambda t, a, **_: f"{t:%Y %m %d %H %M} {2 * a:.0f}", step=3600)))
    assert_array_equal(log.values[:, 0], np.round(2 * A))


def test_a_total_after_a_date_is_no_time_of_day(save):
    log = read_recording(save(lines(lambda i, t, **_: f"{t:%F},{1000 + i // 2}", "date,total\n", step=86_400)))
    assert log.columns == ("total",)


@pytest.mark.parametrize("first", [datetime(2023, 12, 30), datetime(2024, 2, 27), datetime(2023, 2, 27)])
def test_dates_without_a_year_run_on(save, first):
    text = lines(lambda i, a, **_: f"{first + timedelta(hours=i):%m,%d,%H},{a}", "Month,Day,Hour,a\n")
    assert read_recording(save(text)).times.tolist() == list(range(0, 3600 * ROWS, 3600))


def test_seconds_are_joined_with_their_fraction(save):
    log = read_recording(save(lines(lambda i, a, **_: f"{1700000000 + i // 4},{i % 4 * 250_000_000},imu,{a}")))
    assert_array_equal(np.column_stack([log.times, log.values]), np.column_stack([np.arange(ROWS) / 4, A]))


def test_milliseconds_without_their_zeros(save):
    log = read_recording(save("time,a\n10:0:1:5,1\n10:0:1:55,2\n10:0:1:105,3\n"))
    assert_allclose(log.times, [0, 0.05, 0.1])


@pytest.mark.parametrize("time", ["{s}", "{t}"])
def test_a_short_header_names_the_first_columns(save, time):
    log = read_recording(save(lines(time + ",{a},{b}", "time,Temperatures (C)\n")))
    assert log.columns == ("Temperatures (C)", "3")
    assert_array_equal(log.values.T, [A, B])


def test_labels_that_two_kinds_of_line_share_are_told_apart(save):
    log = read_recording(save(lines("Accel X: {a}, Y: {b}\nGyro X: {b}, Y: {a}\nSensor 2: {a}\n")), period=1)
    assert log.columns == ("Accel X", "Accel Y", "Gyro X", "Gyro Y", "Sensor 2")
    assert_array_equal(log.values.T, [A, B, B, A, A])


def test_a_labelled_column_also_answers_to_its_place(save):
    log = read_recording(save(lines("at: {s} Temp: {a} Hum: {b}")), time="2")
    assert [log.columns[log.index(name)] for name in ("4", "6")] == ["Temp", "Hum"]


@pytest.mark.parametrize(("form", "names"), [("{t} {a}C, {b}C", ("1 (C)", "2 (C)")), ("{t:%X} -> {a} {b}", ("3", "4"))])
def test_values_without_labels_are_numbered_as_the_cells_that_hold_them(save, form, names):
    assert read_recording(save(lines(form))).columns == names


def test_a_printed_line_with_a_value_too_few_is_skipped_and_not_shifted(save):
    log = read_recording(save(lines(lambda i, t, a, b, **_: f"{t:%X} -> {a if i != 5 else ''},{b}")))
    assert_array_equal(log.values.T, np.delete([A, B], 5, axis=1))
    assert "first on line 6" in log.notes[0]


def test_a_capture_that_starts_in_mid_line(save):
    log = read_recording(save(lines("{s},{a},{b}", "5,50.1\n")), time="1")
    assert_array_equal(log.values.T, [A, B])


def test_a_stated_mark_of_a_gap_is_no_message(save):
    text = lines(lambda i, a, b, **_: "ERR" if i == 3 else f"{a},{b}", "a,b\n")
    assert_array_equal(read_recording(save(text), period=1, missing=["ERR"]).values[2:5, 0], [A[2], np.nan, A[4]])


def test_a_later_header_with_another_order_is_followed(save):
    log = read_recording(save("t,a,b\n0,1,2\n1,3,4\nt,b,a,c\n2,6,5,9\n3,8,7,9\n"))
    assert_array_equal(log.values.T, [[1, 3, 5, 7], [2, 4, 6, 8], [np.nan, np.nan, 9, 9]])


def test_each_channel_keeps_its_own_times(save):
    log = read_recording(save(lines("{i}.0\t{a}\t{s}.0\t{b}", labview("a\tX_Value\tb"))))
    for column, step, values in ((0, 1, A), (1, 2, B)):
        known = ~np.isnan(log.values[:, column])
        assert_array_equal([log.times[known], log.values[known, column]], [step * np.arange(ROWS), values])
    with pytest.raises(ScenarioError, match="different periods"):
        read_recording(save(lines("\t{a}\t{b}", labview("a\tb", "1.0\t2.0"))))


@pytest.mark.parametrize("step", [1, 60, 600, 1000, 3600, 86_400])
@pytest.mark.parametrize("start", [0, 1_700_000_000])
def test_whole_seconds_stay_seconds(save, start, step):
    log = read_recording(save(lines(lambda i, a, **_: f"{start + step * i},{a}", "timestamp,a\n")))
    assert log.times[1] == step
