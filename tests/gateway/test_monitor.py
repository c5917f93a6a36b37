"""`leanbeat.Monitor`, and its saved state."""

import copy
import io
import json
import pickle
import shutil
import struct
import subprocess
import sys
import zlib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import leanbeat
from leanbeat import Monitor
from leanbeat.ecg import monitor

FS_HZ = 130
SAVED = Path(__file__).parents[1] / "fixtures/monitor-1/saved.bin"


@pytest.fixture(scope="module")
def signal(eventful):
    samples, _ = eventful(FS_HZ)
    samples[2000:2010] = np.nan  # a lost packet
    return samples


@pytest.fixture(scope="module")
def whole(signal):
    watch = Monitor(FS_HZ)
    return watch.push(signal) + watch.finish()


def resealed(saved):
    return saved[:-4] + struct.pack("<I", zlib.crc32(saved[:-4]))


@pytest.mark.parametrize("most", [3, 40, 3000])
def test_neither_chunking_nor_saving_changes_an_event(signal, whole, most):
    cuts = np.cumsum(np.random.default_rng(most).integers(0, most, 2 * len(signal) // most))
    watch, events = Monitor(FS_HZ), []
    for index, piece in enumerate(np.split(signal, cuts)):
        events += watch.push(piece)
        if most > 3 or index % 7 == 0:
            watch = Monitor.restore(watch.save())
    assert events + watch.finish() == whole
    assert {next(iter(event)) for event in whole} == {"sample", "unreadable", "episode"}


def test_stream_prints_its_events_and_episodes_only_if_asked(cli, signal, whole, monkeypatch):
    def lines(*flags):
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(signal.tobytes())))
        out = cli("stream", "--fs", FS_HZ, "--encoding", "float32", *flags).out
        return list(map(json.loads, out.splitlines()))

    assert lines("--episodes") == whole
    assert lines() == [event for event in whole if "episode" not in event]


def test_classify_gives_its_beats_and_the_episodes_that_ended(cli, signal, whole):
    result = leanbeat.classify(signal.tolist(), fs=FS_HZ)
    episodes = [event["episode"] for event in copy.deepcopy(whole) if "episode" in event]
    ended = [own for own in episodes if not own.pop("ongoing")]
    assert result["episodes"] == sorted(ended, key=lambda own: own["start"])
    assert result["beats"] == [event for event in whole if "label" in event]
    np.save("ecg.npy", signal)
    assert (
        leanbeat.classify("ecg.npy", fs=FS_HZ)
        == cli("classify", "ecg.npy", "--fs", 130, "--json").json
    )
    assert leanbeat.classify(Path("ecg.npy"), FS_HZ)["summary"] == result["summary"]


def test_wearers_in_threads_do_not_disturb_each_other(signal, whole):
    def follow(_):
        watch = Monitor(FS_HZ)
        pushes = [watch.push(piece) for piece in np.array_split(signal, 50)]
        return [event for events in (*pushes, watch.finish()) for event in events]

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(follow, range(4))) == [whole] * 4


def test_the_heart_rate_is_that_of_the_last_beats(normal_beats):
    watch = Monitor(250)
    assert watch.heart_rate is None
    watch.push(normal_beats([1.0] * 10 + [0.75] * 14, 250))
    assert watch.heart_rate == pytest.approx(80, abs=0.3)


def test_samples_may_come_in_any_numeric_form(signal):
    counts = np.round(np.nan_to_num(signal[:1500]) * 500)
    counts[700:800] = np.nan
    listed = [None if np.isnan(value) else int(value) for value in counts]
    masked = np.ma.masked_array(np.nan_to_num(counts).astype(">i2"), np.isnan(counts))
    wanted = Monitor(FS_HZ).push(counts)
    for form in (listed, masked, counts[:, None], np.repeat(counts, 2)[::2]):
        assert Monitor(FS_HZ).push(form) == wanted != []


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Monitor(20), "64 to 10000 Hz"),
        (lambda: Monitor(float("nan")), "64 to 10000 Hz"),
        (lambda: Monitor("130"), "give the sampling rate"),
        (lambda: Monitor(130, "resnet18"), "labels slices"),
        (lambda: Monitor(130).push(np.zeros((100, 2))), "give one lead"),
        (lambda: Monitor(130).push(b"\0\1"), "not numbers"),
        (lambda: Monitor(130).push(["0.1"]), "not numbers"),
        (lambda: Monitor.restore("text"), "give the bytes"),
        (lambda: Monitor.restore(b""), "no saved monitor"),
        (lambda: Monitor.restore(Monitor(130, "beatnet").save()), "the same `model=`"),
        (lambda: leanbeat.classify(np.zeros(1000)), "fs=130"),
        (lambda: leanbeat.classify([], fs=130), "no samples"),
        (lambda: leanbeat.classify(np.zeros(1000), fs=130, out="a.csv"), "need a path"),
    ],
)
def test_bad_input_raises_a_value_error_that_names_the_fix(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_finished_monitor_stays_finished(signal):
    watch = Monitor(FS_HZ)
    watch.push(signal[:1000])
    assert watch.finish() and watch.finish() == []
    with pytest.raises(ValueError, match="has finished"):
        Monitor.restore(watch.save()).push(signal)


def test_a_copy_goes_on_by_itself_at_the_exact_rate(signal):
    watch = Monitor(130.0123456789)
    watch.push(signal[:2000])
    copies = copy.deepcopy(watch), pickle.loads(pickle.dumps(watch))
    wanted = watch.push(signal[2000:4000])
    assert [own.push(signal[2000:4000]) for own in copies] == [wanted] * 2


def test_damage_anywhere_is_refused(signal):
    watch = Monitor(FS_HZ)
    watch.push(signal[:3000])
    saved = watch.save()
    for at in [*range(32), *range(32, len(saved), 211), len(saved) - 1]:
        for damaged in (saved[:at], saved[:at] + bytes([saved[at] ^ 64]) + saved[at + 1 :]):
            with pytest.raises(ValueError, match=r"damaged|no saved monitor"):
                Monitor.restore(damaged)
    with pytest.raises(ValueError, match="later release"):
        Monitor.restore(resealed(saved[:4] + b"\2" + saved[5:] + b"more"))


def test_a_monitor_that_version_1_saved_goes_on(normal_beats):
    """It was saved after the first 3,000 of these samples. Never make it anew: a change to the
    state's layout needs a new version, and code that reads this one."""
    samples = normal_beats([0.5] * 80, FS_HZ)
    watch = Monitor.restore(SAVED.read_bytes())
    assert watch.heart_rate == pytest.approx(120, abs=1)
    events = watch.push(samples[3000:]) + watch.finish()
    beats = [event for event in events if "label" in event]
    assert [beat["time"] for beat in beats] == pytest.approx(np.arange(22, 40.1, 0.5), abs=0.02)
    [episode] = [event["episode"] for event in events if "episode" in event]
    assert {beat["label"] for beat in beats} == {"N"} and len(events) == len(beats) + 1
    assert (episode["kind"], episode["beats"], episode["start"]) == ("tachycardia", 80, 0.5)


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("cc"), reason="needs cc")
def test_a_forged_state_stays_within_its_memory(signal, tmp_path):
    flags = ["-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"]
    source = Path(__file__).with_name("forged_states.c")
    command = ["cc", "-std=c99", "-O1", *flags, "-I", monitor.SOURCES, source, "-lm"]
    subprocess.run([*command, "-o", tmp_path / "run"], check=True)
    done = subprocess.run([tmp_path / "run"], input=signal.tobytes(), capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    accepted, refused = map(int, done.stdout.split())
    assert accepted > 500 and refused > 100
