"""What `classify` adds up, its table of many recordings, and `evaluate` on any folder."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import wfdb

import leanbeat
from leanbeat.ecg.front import LABELLED
from leanbeat.gateway.summary import Tally


def test_variability_takes_normal_intervals_outside_af_and_the_rate_skips_vf():
    intervals = np.random.default_rng(0).integers(700, 900, 60)
    events = np.zeros(61, LABELLED)
    events["sample"] = events["end"] = np.cumsum([0, *intervals])
    events["label"], events["label"][10] = "N", "V"
    af, vf = (events["sample"][np.array([span])] for span in ([20, 30], [50, 55]))
    tally = Tally(1000, vf, af)
    for part in np.array_split(events, 7):
        tally.add(part)
    summary, normal = tally.summary(50_000), intervals.astype(float)
    normal[[9, 10, *range(20, 30), *range(50, 55)]] = np.nan
    steps = np.diff(normal)[np.isfinite(np.diff(normal))]
    wanted = (43, np.nanstd(normal, ddof=1), np.sqrt(np.mean(steps**2)), np.mean(abs(steps) > 50))
    assert tuple(summary["variability"].values()) == pytest.approx(wanted, abs=0.05)
    assert summary["heart_rate_bpm"] == round(
        60_000 / np.delete(intervals, range(50, 55)).mean(), 1
    )


def test_the_hours_add_up_to_the_summary(eventful):
    result = leanbeat.classify(np.tile(eventful(64)[0], 40), fs=64)
    hours, summary = result["hours"], result["summary"]
    assert [(own["start"], own["end"]) for own in hours] == [
        (0, 3600),
        (3600, summary["duration_s"]),
    ]
    for key in ("beats", "unreadable_s"):
        assert sum(own[key] for own in hours) == pytest.approx(summary[key])
    for kind, own in summary["episodes"].items():
        assert sum(hour["episodes"][kind] for hour in hours) == own["count"]
    in_af = sum(own["af_burden"] * (own["end"] - own["start"]) for own in hours)
    assert in_af == pytest.approx(summary["episodes"]["af"]["seconds"]) and in_af > 1000


@pytest.fixture
def records(cli, eventful, normal_beats):
    """`calm` has beats marked at 1000 Hz. `storm` has only rhythm marks, and missing samples."""
    storm, times = eventful(250)
    for name, signal in (("calm", normal_beats([0.8] * 30, 250)), ("storm", storm)):
        wfdb.wrsamp(name, 250, ["uV"], ["patch"], 1000.0 * signal[:, None], fmt=["16"])
    wfdb.wrann("calm", "atr", np.arange(1, 31) * 800, list("N" * 28 + "jN"), fs=1000)
    marks = (250 * np.array([0, *times["vf"], times["af"][0]])).astype(int)
    wfdb.wrann("storm", "atr", marks, list("+[]+"), aux_note=["(N", "", "", "(AFIB"])


def test_many_recordings_give_one_table_and_a_bad_one_stops_no_other(cli, records):
    Path("=empty.csv").touch()
    words = ("calm.atr", "calm.dat", "calm.hea", "--out", "all.csv", "=empty.csv", "storm.hea")
    for _ in range(2):  # its own files are replaced
        outcome = cli("classify", *words, "--out", "all.json")
        assert outcome.status == 2 and "1 of 3 recordings cannot be read" in outcome.err
    assert "NOT READ" in outcome.out and "vf 1, pause 1, af 1" in outcome.out
    table, alone = pd.read_csv("all.csv"), leanbeat.classify("storm.hea")
    assert table["recording"].tolist() == ["calm.hea", "'=empty.csv", "storm.hea"]
    assert "is empty" in table["error"][1] and table["beats"][0] == 30
    assert table["vf_s"][2] == alone["summary"]["episodes"]["vf"]["seconds"]
    assert (
        leanbeat.classify(["calm.hea", "storm.hea"])["recordings"][1]["episodes"]
        == alone["episodes"]
    )
    assert "one recording" in cli("classify", "calm.hea", "storm.hea", "--report").err


@pytest.mark.parametrize(
    ("words", "page"),
    [
        ("--report page.html calm.hea", "page.html"),
        ("--report calm.hea", "recording.html"),
        ("calm.hea --report", "recording.html"),
    ],
)
def test_report_takes_its_arguments_as_they_are_meant(cli, records, words, page):
    assert cli("classify", *words.split(), "--json").json["files"] == [page]
    assert "give a RECORDING" in cli("classify", "--report", "page.html").err


def test_any_folder_is_scored_with_episodes_and_medians(cli, records):
    report = cli("evaluate", "--end-to-end", "--data", ".", "--json").json
    assert report["protocol"] == "external" and report["accuracy"] == 1
    assert (report["qrs"]["true"], report["qrs"]["false"], report["S"]["missed"]) == (30, 0, 1)
    for kind in ("vf", "af"):
        own = report["episodes"][kind]
        assert list(own["by_count"].values()) == [1, 1, 1, 1]
        assert report["median"]["episodes"][kind]["by_duration"]["sensitivity"] > 0.6
    assert report["median"]["qrs"] == {"sensitivity": 1, "positive_predictivity": 1}
    assert "median" in cli("evaluate", "--end-to-end", "--data", ".").out


def test_a_part_of_mit_bih_is_scored_whole_with_a_warning_for_training_records(cli, real_data):
    for path in real_data.glob("10[01].*"):
        shutil.copy(path, ".")
    report = cli("evaluate", "--end-to-end", "--data", ".", "--json").json
    assert [own["record"] for own in report["records"]] == ["100", "101"]
    assert any("1 of these (101 is one)" in text for text in report["warnings"])
