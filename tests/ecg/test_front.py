"""The front end, on simulated signals and on MIT-BIH."""

import subprocess
from dataclasses import replace
from shutil import which

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import resample_poly

from leanbeat.base.errors import InputError
from leanbeat.ecg import front
from leanbeat.ecg.datasets import mitdb
from leanbeat.ecg.front import BEAT, FAULTS, Front, wearer_windows
from leanbeat.ecg.metrics import ec57
from leanbeat.ecg.metrics.matching import pairs
from leanbeat.ecg.records import read_record
from leanbeat.ecg.simulate import simulate_record
from leanbeat.ecg.windows.cut import InputRecipe, cut_windows
from leanbeat.train.recipes import MODELS

WEARER, RECORD = InputRecipe.wearer(), simulate_record(100, 80)
SIGNAL, PEAKS = RECORD.signal_mv.astype(np.float32), RECORD.beat_samples
SPOILT = slice(7000, 10_600)
NOISE = np.random.default_rng(0).standard_normal(3600)
FAULTY = {
    "no samples": (lambda x: x * np.nan, {"gap"}),
    "zeros": (lambda x: 0 * x, {"flat"}),
    "at the rail": (lambda x: 0 * x + 5, {"flat"}),
    "overdriven": (lambda x: np.clip(30 * x, -2, 2), {"clipped"}),
    "buried": (lambda x: x + 3 * NOISE, {"noise"}),
    "hum alone": (lambda x: np.sin(np.arange(len(x)) * 2 * np.pi / 7.2), {"noise"}),
}


def run(signal, fs_hz=360, recipe=WEARER):
    return Front(fs_hz, recipe).whole(signal)


def spoilt(name):
    signal = SIGNAL.copy()
    signal[SPOILT] = FAULTY[name][0](signal[SPOILT])
    return signal


@pytest.mark.parametrize("fs_hz", [64, 130, 360, 721, 10_000])
def test_every_beat_is_found_at_its_peak_at_any_rate(fs_hz):
    found = run(resample_poly(SIGNAL, fs_hz, 360), fs_hz)
    assert (found.events["kind"] == BEAT).all()
    np.testing.assert_allclose(found.beats / fs_hz, PEAKS / 360, rtol=0, atol=0.03)


@pytest.mark.parametrize("fs_hz", [63.9, 10_001, np.nan])
def test_other_rates_are_refused(fs_hz):
    with pytest.raises(InputError, match="64 to 10000 Hz"):
        Front(fs_hz, WEARER)


@settings(max_examples=25)
@given(st.lists(st.integers(0, len(SIGNAL)), max_size=300), st.sampled_from([128, 360, 1000]))
def test_nothing_depends_on_how_the_samples_are_chunked(edges, fs_hz):
    signal = spoilt("no samples")
    whole, parts = (
        run(signal, fs_hz),
        list(Front(fs_hz, WEARER).run(np.split(signal, sorted(edges)))),
    )
    assert len(whole.events)
    np.testing.assert_array_equal(np.concatenate([part.events for part in parts]), whole.events)
    np.testing.assert_array_equal(np.concatenate([part.windows for part in parts]), whole.windows)


@pytest.mark.parametrize(("gain", "offset"), [(-1, 0), (1, 50), (1e-6, 0), (-2e5, 8e6)])
def test_gain_offset_and_polarity_change_no_window(gain, offset):
    plain, changed = run(SIGNAL), run(SIGNAL.astype(float) * gain + offset)
    np.testing.assert_array_equal(changed.beats, plain.beats)
    np.testing.assert_allclose(changed.windows, plain.windows, atol=5e-3)


def test_a_window_looks_one_beat_ahead_and_no_further():
    other = SIGNAL.copy()
    other[PEAKS[41] + 170 :] *= -3
    plain, changed = (wearer_windows(signal, 360, PEAKS, WEARER) for signal in (SIGNAL, other))
    np.testing.assert_array_equal(changed[:41], plain[:41])
    assert not np.array_equal(changed[41], plain[41])


@pytest.mark.parametrize("cut", ["wearer", "wearer-2"])
def test_given_beats_have_the_windows_that_detected_ones_do(cut):
    recipe = InputRecipe.wearer(cut)
    marked, detected = wearer_windows(SIGNAL, 360, PEAKS, recipe), run(SIGNAL, 360, recipe).windows
    difference = np.quantile(np.abs(marked - detected).max(axis=(1, 2)), 0.8)
    if cut == "wearer-2" and 0.02 <= difference < 0.05:
        pytest.xfail(f"they differ by {difference:.3f}; this cut is trained on detected beats")
    assert difference < 0.02


def test_the_normal_beat_is_the_wearers_own_even_in_bigeminy():
    normal, early = (PEAKS[RECORD.beat_symbols == symbol][1] for symbol in "NV")
    pair = np.concatenate([SIGNAL[early - 60 : early + 330], SIGNAL[normal - 60 : normal + 130]])
    pair[130:390] *= np.linspace(1, 0, 260) ** 8  # without the beat that came next
    peaks = (len(pair) * np.arange(20)[:, None] + [60, 450]).ravel()
    differences = np.abs(wearer_windows(np.tile(pair, 20), 360, peaks, WEARER)[10:-2, 2]).mean(
        axis=1
    )
    assert differences[1::2].max() < 0.05 < 0.2 < differences[::2].min()


@pytest.mark.parametrize("name", FAULTY)
def test_a_spoilt_stretch_is_unreadable_and_the_beats_after_it_are_found(name):
    found = run(spoilt(name))
    stretches = found.events[found.events["kind"] != BEAT]
    assert {FAULTS[kind] for kind in stretches["kind"]} <= FAULTY[name][1]
    assert (stretches["sample"][1:] == stretches["end"][:-1]).all()
    assert abs(stretches["sample"][0] - SPOILT.start) < 400
    assert abs(stretches["end"][-1] - SPOILT.stop) < 400
    assert not ((found.beats > SPOILT.start + 36) & (found.beats < SPOILT.stop - 36)).any()
    clear = PEAKS[(SPOILT.start - 200 > PEAKS) | (SPOILT.stop + 300 < PEAKS)]
    assert len(pairs(clear, found.beats, 10)[0]) == len(clear)
    assert (found.events["end"][:-1] <= found.events["sample"][1:]).all()


@pytest.mark.parametrize("signal", [NOISE, np.zeros(3600), np.full(3600, np.nan), NOISE[:5]])
def test_a_signal_with_no_ecg_is_unreadable_from_end_to_end(signal):
    events = run(signal).events
    assert (events["kind"] != BEAT).all()
    assert (events["sample"][0], events["end"][-1]) == (0, len(signal))


def test_a_few_missing_samples_are_bridged():
    signal = SIGNAL.copy()
    signal[PEAKS + 150] = signal[PEAKS + 151] = np.inf
    assert run(signal).events.tolist() == run(SIGNAL).events.tolist()


@pytest.mark.parametrize("cut", ["peak", "midpoints", "resampled"])
@pytest.mark.parametrize("name", ["hprnet", "spp-net"])
def test_another_models_windows_are_those_it_was_trained_on(name, cut):
    recipe = replace(MODELS[name].input, cut=cut, denoise=None)
    recipe = replace(recipe, samples=500) if (name, cut) == ("spp-net", "peak") else recipe
    ours = Front(360, recipe, given=PEAKS).whole(SIGNAL).windows[1:-1]
    theirs = cut_windows(SIGNAL.astype(float), 360, PEAKS, recipe)[1:-1]
    np.testing.assert_array_equal(np.isnan(ours), np.isnan(theirs))
    assert np.nanmean(np.abs(ours - theirs)) < 0.03


def test_a_last_beat_after_a_pause_is_cut_from_the_signal_alone():
    recipe, ends = MODELS["spp-net"].input, range(PEAKS[3] + 5, PEAKS[3] + 55, 10)
    for end in ends:
        [[window]] = Front(360, recipe, given=PEAKS[[0, 3]]).whole(SIGNAL[:end]).windows[1:]
        tail = window[np.isfinite(window)][-200:]
        assert np.ptp(tail) < 1e-3  # the signal's last value, held


@pytest.mark.skipif(not which("cc"), reason="needs cc")
def test_wild_input_stays_within_its_memory(tmp_path):
    flags = ["-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"]
    source = __file__.replace("test_front.py", "wild_front.c")
    command = ["cc", "-std=c99", "-O1", *flags, "-I", front.SOURCES, source, "-lm"]
    subprocess.run([*command, "-o", tmp_path / "run"], check=True)
    done = subprocess.run([tmp_path / "run"], capture_output=True, text=True)
    assert done.returncode == 0 and int(done.stdout) > 1000, done.stderr


def test_it_finds_the_beats_of_mit_bih(real_data):
    counts = 0
    for number in mitdb.RECORDS:
        record = read_record(real_data / str(number), mitdb.LEADS)
        beats = run(record.signal_mv).beats
        counts += ec57.compare(record, beats, np.full(len(beats), "Q"))
    qrs = ec57.statistics(counts)["qrs"]
    assert min(qrs["sensitivity"], qrs["positive_predictivity"]) >= 0.997
