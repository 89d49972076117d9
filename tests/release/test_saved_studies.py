"""Studies that a release wrote. Every later release must open them whole, so their files are never regenerated."""

import csv
import shutil
from pathlib import Path

import pandas as pd
import pytest

import cosim
from cosim.cli import main

FORMAT_1 = Path(__file__).parent / "format-1"
FORMAT_2 = Path(__file__).parent / "format-2"
FORMAT_3 = Path(__file__).parent / "format-3"


@pytest.mark.parametrize(("saved", "tables"), [(FORMAT_1, 13), (FORMAT_2, 14)])
def test_each_format_opens_whole_in_csv_and_parquet(saved, tables):
    from_csv, from_parquet = (cosim.read_study(saved / form) for form in ("csv", "parquet"))
    files = sorted((saved / "csv").glob("*.csv"))
    assert len(files) == tables
    for file in files:
        header, *rows = csv.reader(file.read_text(encoding="utf-8").splitlines())
        table = getattr(from_csv, file.stem)
        assert (list(table)[: len(header)], len(table)) == (header, len(rows))
        pd.testing.assert_frame_equal(table, getattr(from_parquet, file.stem), check_exact=True)

    written = csv.DictReader((saved / "csv" / "runs.csv").read_text(encoding="utf-8").splitlines())
    assert from_csv.runs.mse.tolist() == [float(row["mse"]) for row in written]
    periodic = from_csv.runs[from_csv.runs.policy == "periodic"]
    assert periodic.packets_sent.tolist() == [10] * 4
    assert periodic.mean_delay.tolist() == pytest.approx([0.004, 0.004, 0.014, 0.014])
    assert set(from_csv.sensors.sensor) == {"=probe"}


def test_format_1_gets_the_ranking_that_format_2_saves_and_keeps_it_when_saved_again(tmp_path):
    old, new = (cosim.read_study(saved / "csv") for saved in (FORMAT_1, FORMAT_2))
    pd.testing.assert_frame_equal(old.ranking, new.ranking)
    assert old.ranking["unranked"].dropna().tolist() == ["no runs"] * 2
    old.save(tmp_path)
    pd.testing.assert_frame_equal(cosim.read_study(tmp_path).ranking, old.ranking, check_exact=True)


def test_format_1_gives_a_report_and_its_scenario_still_loads(tmp_path):
    shutil.copytree(FORMAT_1 / "csv", tmp_path / "study")
    assert main(["report", str(tmp_path / "study")]) == 0
    assert "on_change" in (tmp_path / "study" / "report.html").read_text(encoding="utf-8")
    assert cosim.load(FORMAT_1 / "small.toml").policies == ("periodic", "on_change", "planned")


def test_format_3_opens_whole_with_its_plants_and_loops():
    from_csv, from_parquet = (cosim.read_study(FORMAT_3 / form) for form in ("csv", "parquet"))
    files = sorted((FORMAT_3 / "csv").glob("*.csv"))
    assert len(files) == 17
    for file in files:
        header, *rows = csv.reader(file.read_text(encoding="utf-8").splitlines())
        table = getattr(from_csv, file.stem)
        assert (list(table)[: len(header)], len(table)) == (header, len(rows))
        pd.testing.assert_frame_equal(table, getattr(from_parquet, file.stem), check_exact=True)
    assert from_csv.plants.plant.tolist() == ["tank_0", "tank_1"] * 4
    assert from_csv.runs.commands_sent.tolist()[:2] == [20, 20]
    assert from_csv.ranking.diverged.tolist() == [0, 2]
    assert from_csv.runs.cost.tolist()[2:] == [float("inf")] * 2
    assert cosim.load(FORMAT_3 / "loops.toml").policies == ("lqr", "unstable")


def test_an_older_study_gets_the_table_of_its_one_plant():
    study = cosim.read_study(FORMAT_1 / "csv")
    assert set(zip(study.plants.plant, study.plants.node, strict=True)) == {("plant", "estimator")}
    pd.testing.assert_series_equal(study.plants.mse, study.runs.mse)
