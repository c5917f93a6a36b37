"""Each kind of episode: its definition on given labels, and the networks on signals."""

import numpy as np
import pytest

import leanbeat
from leanbeat.ecg import monitor
from leanbeat.ecg.monitor import live
from leanbeat.gateway import run as gateway

CARD = gateway.open_model("beatnet").card
USUAL_S = {"N": 0.8, "S": 0.4, "V": 0.4, "F": 0.4, "n": 0.4, "v": 0.9}
P_WAVE = np.exp(-0.5 * ((np.arange(24) - 13) / 2.2) ** 2) / 8
QRS = np.exp(-0.5 * (np.arange(16) - 6) ** 2)


def judged(beats, stretch=None):
    """The episodes of beats, each (interval, label), at 1000 Hz. `stretch` is (place, seconds)."""
    findings = np.zeros(len(beats) + 1, live.FINDING)
    findings["sample"] = np.cumsum([round(1000 * interval) for interval, _ in beats] + [300])
    findings["end"], findings["values"] = findings["sample"], [*P_WAVE, *QRS]
    findings["kind"][-1] = live.FRAME + 1  # the end
    if stretch:
        first = findings["sample"][stretch[0] - 1] + 100
        findings = np.insert(findings, stretch[0], (1, 0, first, first + 1000 * stretch[1], 0))
    logits = np.array([[9.0 * (label == own) for own in "NSVF"] for _, label in beats], "f4")
    reports = live.Chain(monitor.classifier(CARD, None), 1000).judge(findings, logits)
    return [event["episode"] for event in live.events(reports, 1000) if "episode" in event]


def spelled(letters):
    """Capitals come at their usual interval. `n` is an N at a run's pace, and `v` a slow V."""
    return [(USUAL_S[letter], letter.upper()) for letter in "NNNNNN" + letters + "NNNN"]


def over(episodes):
    return [(own["kind"], own["beats"]) for own in episodes if not own["ongoing"]]


@pytest.mark.parametrize(
    ("letters", "wanted"),
    [
        ("V", []),
        ("VV", [("couplet", 2)]),
        ("VF", [("couplet", 2)]),
        ("VVNVV", [("couplet", 2), ("couplet", 2)]),
        ("VVV", [("vt", 3)]),
        ("VVVVnVVnnVVV", [("vt", 12)]),
        ("VVVNVVV", [("vt", 3), ("vt", 3)]),
        ("vvvv", []),
        ("SS", []),
        ("SSS", [("svt", 3)]),
        ("SSSnnnnnn", [("svt", 9)]),
        ("VNV", []),
        ("VNVNV", [("bigeminy", 5)]),
        ("VNVNVNVNVV", [("bigeminy", 7), ("couplet", 2)]),
        ("VNNVNNVNNV", [("trigeminy", 10)]),
        ("VNNNVNNNVNNNV", []),
    ],
)
def test_labels_make_the_episodes_of_the_definitions(letters, wanted):
    assert over(judged(spelled(letters))) == wanted


def test_an_episode_is_announced_once_and_then_given_whole():
    begun, ended = judged(spelled("VVVVV"))
    assert (begun["ongoing"], begun["start"], begun["end"]) == (True, 5.2, 6.0)
    assert (ended["start"], ended["end"], ended["heart_rate_bpm"]) == (5.2, 6.8, 150)


@pytest.mark.parametrize(
    ("interval", "seconds", "kinds"),
    [
        (1.5, 30, ["bradycardia"]),
        (1.1, 30, []),
        (1.5, 7, []),
        (0.5, 30, ["tachycardia"]),
        (0.62, 30, []),
        (0.5, 7, []),
        (3.0, 3, ["pause"]),
        (2.99, 3, []),
    ],
)
def test_a_rate_must_be_far_enough_out_for_long_enough(interval, seconds, kinds):
    count = round(seconds / interval)
    beats = [(0.8, "N")] * 20 + [(interval, "N")] * count + [(0.8, "N")] * 20
    found = [own for own in judged(beats) if not own["ongoing"]]
    assert [own["kind"] for own in found] == kinds
    for own in found:
        assert (own["start"], own["end"]) == pytest.approx((16, 16 + count * interval))


def test_a_stretch_is_no_pause_and_ends_a_run_unless_it_is_a_lost_packet():
    assert judged([(0.8, "N")] * 9 + [(5, "N")] + [(0.8, "N")] * 9, stretch=(9, 4.5)) == []
    run = spelled("VVVVVVVV")
    assert over(judged(run, stretch=(10, 0.08))) == [("vt", 8)]
    run[10] = (2.0, "V")
    assert over(judged(run, stretch=(10, 1.5))) == [("vt", 4), ("vt", 4)]


@pytest.mark.parametrize("fs_hz", [130, 500])
def test_a_pause_fibrillation_and_af_are_found_where_they_are(eventful, fs_hz):
    signal, times = eventful(fs_hz)
    result = leanbeat.classify(-300 * signal + 2000, fs=fs_hz)
    for kind, slack_s in (("pause", 0.6), ("vf", 3), ("af", 20)):
        [own] = [own for own in result["episodes"] if own["kind"] == kind]
        assert (own["start"], own["end"]) == pytest.approx(times[kind], abs=slack_s)
    first, end = times["vf"]
    labels = {beat["label"] for beat in result["beats"] if first + 6 < beat["time"] < end}
    assert labels <= {"V"} and "FIBRILLATION" in result["warnings"][0]
    assert result["summary"]["longest_pause"]["seconds"] == pytest.approx(4.5, abs=0.05)


def test_sinus_arrhythmia_is_not_af(normal_beats):
    breathing = 0.9 + 0.15 * np.sin(np.arange(120) * 1.3)
    assert leanbeat.classify(normal_beats(breathing, 250), fs=250)["episodes"] == []


def test_a_pause_is_announced_while_it_lasts(normal_beats):
    watch = leanbeat.Monitor(250)
    events = watch.push(normal_beats([0.8] * 20 + [30], 250)[: 24 * 250])
    [pause] = [event["episode"] for event in events if "episode" in event]
    assert (pause["kind"], pause["ongoing"], watch.heart_rate) == ("pause", True, None)
    assert pause["start"] == pytest.approx(16, abs=0.02)


def test_real_fibrillation_is_reported_in_time_and_never_as_a_bad_lead(real_data):
    if not (path := real_data.parent / "cudb/cu01.hea").exists():
        pytest.skip("needs cudb/ beside mitdb/")
    result = leanbeat.classify(path)
    first = next(own for own in result["episodes"] if own["kind"] == "vf")
    assert abs(first["start"] - 214) < 5 and result["summary"]["episodes"]["vf"]["seconds"] > 270
    assert not any("check that the lead" in text for text in result["warnings"])
