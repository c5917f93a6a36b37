import numpy as np
import pytest

from leanbeat.ecg.windows.cut import InputRecipe, cut_windows
from leanbeat.ecg.windows.denoise import denoise


def wave(time_s):
    return np.sin(2 * np.pi * 3 * time_s) + 0.5 * np.cos(2 * np.pi * 7.3 * time_s)


@pytest.mark.parametrize("fs_hz", [257, 360, 1000])
def test_a_window_is_the_signal_at_the_recipes_rate_with_mains_hum_filtered_out(fs_hz):
    time_s = np.arange(10 * fs_hz) / fs_hz
    signal = 3 + 2 * wave(time_s) + np.sin(2 * np.pi * 60 * time_s)
    peak = 5 * fs_hz + 1
    [[window]] = cut_windows(signal, fs_hz, np.array([peak]), InputRecipe())
    expected = wave(peak / fs_hz + (np.arange(128) - 80) / 90)
    np.testing.assert_allclose(window, (expected - expected.mean()) / expected.std(), atol=0.01)


def test_beats_at_the_ends_of_a_flat_signal_are_kept_and_zero():
    windows = cut_windows(np.ones(500), 360, np.array([0, 499]), InputRecipe())
    assert windows.shape == (2, 1, 128) and np.abs(windows).max() < 1e-6


def test_denoising_brings_a_noisy_signal_closer_to_the_clean_one():
    clean = np.sin(2 * np.pi * 2 * np.arange(3601) / 360)
    noisy = clean + np.random.default_rng(0).normal(0, 0.2, len(clean))
    assert np.std(denoise(noisy, "sym8") - clean) < np.std(noisy - clean) / 3
