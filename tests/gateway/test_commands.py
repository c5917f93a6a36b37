"""`classify`, `stream` and `evaluate --end-to-end`."""

import io
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import wfdb
from scipy.signal import resample_poly

from leanbeat.ecg.front import LABELLED
from leanbeat.ecg.metrics.matching import pairs
from leanbeat.ecg.records import read_record
from leanbeat.ecg.simulate import simulate_record
from leanbeat.gateway.summary import Tally

RECORD = simulate_record(100, 120)
SIGNAL = RECORD.signal_mv.round(3)
SIGNAL[14_400:18_000] = np.nan
TEXT = "\n".join(map(str, SIGNAL)) + "\n"


@pytest.fixture
def recording(cli):
    np.save("ecg.npy", SIGNAL)
    return "ecg.npy", "--fs", 360


def test_the_summary_and_every_file_hold_the_same_beats(cli, recording):
    outs = [word for name in ("b.csv", "b.json", "my beats.ann") for word in ("--out", name)]
    report = cli("classify", *recording, *outs, "--report", "--json").json
    beats, summary, [gap] = pd.DataFrame(report["beats"]), report["summary"], report["unreadable"]
    assert list(beats) == ["sample", "time", "label", "confidence"] and report["fs"] == 360
    assert gap["reason"] == "gap" and 39 < gap["start"] <= 40 and 50 <= gap["end"] < 51.2
    clear = RECORD.beat_samples[np.abs(RECORD.beat_samples - 16_200) > 2000]
    assert len(pairs(clear, beats["sample"].to_numpy(), 5)[0]) == len(clear) > len(beats) - 3
    assert {k: n for k, n in summary["counts"].items() if n} == dict(beats["label"].value_counts())
    assert summary["ectopic_burden"] == pytest.approx((beats["label"] != "N").mean())
    assert summary["unreadable_s"] == pytest.approx(gap["end"] - gap["start"])
    rate = 60 * 360 / np.diff(RECORD.beat_samples).mean()
    assert summary["heart_rate_bpm"] == pytest.approx(rate, rel=0.02)

    pd.testing.assert_frame_equal(pd.read_csv("b.csv"), beats)
    assert json.loads(Path("b.json").read_text())["beats"] == report["beats"]
    notes = wfdb.rdann(str(Path("my beats").absolute()), "ann")
    marks = np.array(notes.symbol) == "~"
    assert notes.fs == 360 and notes.subtype[marks].tolist() == [-1, 0]
    assert notes.sample[~marks].tolist() == beats["sample"].tolist()
    assert np.array(notes.symbol)[~marks].tolist() == beats["label"].tolist()
    assert "ecg.npy" in Path("recording.html").read_text()
    assert "ectopic burden" in cli("classify", *recording).out


def test_the_rate_skips_stretches_however_the_beats_arrive():
    events = np.zeros(41, LABELLED)
    events["sample"] = events["end"] = np.cumsum([100] * 20 + [5, 900] + [50] * 19)
    events["label"], events[20] = "N", (1, 2005, 2805, "", 0)
    for parts in (1, 5, 41):
        tally = Tally(100)
        for part in np.array_split(events, parts):
            tally.add(part)
        summary = tally.summary(4000)
        rates = [summary[f"{which}heart_rate_bpm"] for which in ("lowest_", "", "highest_")]
        assert (rates, summary["unreadable_s"]) == ([60, 80, 120], 8)


@pytest.mark.parametrize("name", ["hprnet", "pdc-bilstm", "spp-net"])
def test_another_beat_classifier_sits_behind_the_front_end(cli, real_data, name):
    record = read_record(real_data / "119", ["MLII"])
    np.save("ecg.npy", record.signal_mv[: record.beat_samples[100] - 80])
    beats = cli("classify", "ecg.npy", "--fs", 360, "--model", name, "--json").json["beats"]
    assert np.mean([beat["label"] for beat in beats] == record.beat_symbols[:100]) >= 0.95


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("ecg.npy", "--fs"),
        ("ecg.npy --fs 20", "64 to 10,000"),
        ("ecg.npy --fs 360 --model resnet18", "labels slices, and not beats"),
        ("ecg.npy --fs 360 --model convnet", "untrained"),
        ("ecg.npy --fs 360 --out beats.xlsx", "end it in .csv"),
        ("ecg.npy --fs 360 --out old.atr", "may hold reference annotations"),
        ("ecg.csv --fs 360 --out ecg.csv", "is being read, and would be lost"),
        ("empty.csv --fs 360", "empty"),
        ("nan.npy --fs 360 --out beats.csv", "only missing values"),
        ("second.npy --fs 360 --out beats.csv", "lasts 1.00 s"),
    ],
)
def test_bad_input_gets_one_message_and_writes_nothing(cli, recording, words, message):
    for name, text in (("ecg.csv", TEXT), ("empty.csv", ""), ("old.atr", "")):
        Path(name).write_text(text)
    np.save("nan.npy", np.full(5000, np.nan))
    np.save("second.npy", SIGNAL[:360])
    before = {path: path.read_bytes() for path in Path().iterdir()}
    outcome = cli("classify", *words.split())
    assert (outcome.status, outcome.out) == (2, "") and message in outcome.err
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_a_recording_with_no_beats_says_so_in_every_form(cli):
    np.save("flat.npy", np.ones(5000))
    report = cli("classify", "flat.npy", "--fs", 250, "--out", "b.ann", "--report", "--json").json
    assert report["beats"] == [] and report["summary"]["unreadable_s"] == 20
    assert "MOSTLY UNREADABLE" in cli("classify", "flat.npy", "--fs", 250).out


@pytest.mark.parametrize("encoding", ["text", "float32"])
def test_stream_gives_the_beats_of_classify(cli, recording, encoding, monkeypatch):
    content = TEXT.encode() if encoding == "text" else SIGNAL.astype("<f4").tobytes()
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(content)))
    outcome = cli("stream", "--fs", 360, "--encoding", encoding)
    lines, report = map(json.loads, outcome.out.splitlines()), cli("classify", *recording, "--json")
    lines, [gap] = list(lines), report.json["unreadable"]
    assert [line for line in lines if "label" in line] == report.json["beats"]
    first, *_, last = (line["unreadable"] for line in lines if "unreadable" in line)
    assert (first["start"], last["end"]) == (gap["start"], gap["end"])
    assert "heart rate" in outcome.err


def test_stream_has_warned_by_the_time_it_is_interrupted(cli, monkeypatch):
    class Interrupted(io.BytesIO):
        def read1(self, size):
            if content := super().read1(size):
                return content
            raise KeyboardInterrupt

    content = f"Sampling rate: 250 Hz\n{TEXT}".encode()
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(Interrupted(content)))
    outcome = cli("stream", "--fs", 360)
    assert outcome.status == 130 and outcome.err.count("gives 250 Hz") == 1


def test_the_working_folder_is_refused_as_no_file(cli):
    assert "is no plain file" in cli("classify", ".").err


def test_an_interrupted_stream_gives_its_last_beats_and_its_summary(cli, recording, monkeypatch):
    class Stopped(io.BytesIO):
        def read1(self, size):
            if content := super().read1(size):
                return content
            raise KeyboardInterrupt

    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(Stopped(TEXT.encode())))
    outcome, beats = cli("stream", "--fs", 360), cli("classify", *recording, "--json").json["beats"]
    assert outcome.status == 130 and "heart rate" in outcome.err
    assert json.loads(outcome.out.splitlines()[-1]) == beats[-1]


def test_stream_answers_while_its_input_is_open_and_neither_command_imports_pytorch(recording):
    script = """if True:
        import sys
        from leanbeat.cli.main import main
        status = main(["stream", "--fs", "360"]) or main(["classify", "ecg.npy", "--fs", "360"])
        sys.exit(status or "torch" in sys.modules)"""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", script], **pipes) as process:
        process.stdin.write("".join(TEXT.splitlines(True)[: RECORD.beat_samples[1] + 400]))
        process.stdin.flush()
        first = json.loads(process.stdout.readline())
        process.communicate()
    assert process.returncode == 0 and abs(first["sample"] - RECORD.beat_samples[0]) < 3


def test_end_to_end_scores_add_up_over_the_test_records(cli, database, small_path):
    report = cli("evaluate", "--end-to-end", "--data", database, "--json").json
    assert (report["protocol"], len(report["records"]), report["beats"]) == ("inter", 22, 22 * 60)
    assert report["qrs"]["sensitivity"] > 0.99 and report["V"]["sensitivity"] > 0.8
    for kind in ("qrs", "V", "S"):
        assert sum(own[kind]["missed"] for own in report["records"]) == report[kind]["missed"]
    held_out = cli("evaluate", small_path, "--data", database, "--json").json["beats"]
    words = ("evaluate", small_path, "--end-to-end", "--data", database)
    assert cli(*words, "--json").json["beats"] == held_out and "gross" in cli(*words).out


@pytest.mark.parametrize("fs_hz", [125, 1000])
def test_a_real_record_keeps_its_labels_at_another_rate_upside_down(cli, real_data, fs_hz):
    signal = read_record(real_data / "223", ["MLII"]).signal_mv
    np.save("other.npy", 512 - 1000 * resample_poly(signal, fs_hz, 360))
    plain = pd.DataFrame(cli("classify", real_data / "223", "--json").json["beats"])
    other = pd.DataFrame(cli("classify", "other.npy", "--fs", fs_hz, "--json").json["beats"])
    ours, theirs = pairs(plain["time"].to_numpy(), other["time"].to_numpy(), 0.15)
    same = plain["label"].to_numpy()[ours] == other["label"].to_numpy()[theirs]
    assert same.sum() >= 0.98 * max(len(plain), len(other))


def test_every_sample_recording_is_classified(cli, real_data):
    patterns = ("formats/*.hea", "formats/*.edf", "cinc2021/*.hea")
    paths = [path for pattern in patterns for path in real_data.parent.glob(pattern)]
    if not paths:
        pytest.skip("needs formats/ or cinc2021/ beside mitdb/")
    for path in paths:
        summary = cli("classify", path, "--json").json["summary"]
        assert 35 < summary["heart_rate_bpm"] < 170, path


def test_a_simulated_recording_is_labelled_with_no_data_and_can_be_written_again(cli):
    assert cli("simulate").status == cli("simulate").status == 0
    found = cli("classify", "simulated.csv", "--json").json
    assert found["fs"] == 360 and len(found["beats"]) == pytest.approx(300, abs=1)
