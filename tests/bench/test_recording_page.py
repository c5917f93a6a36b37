import subprocess
import sys
import tracemalloc

import numpy as np
import pytest

from leanbeat.bench.pages import recording
from leanbeat.bench.pages.recording import write_recording_page

BEAT = [("sample", np.int64), ("label", "U1"), ("confidence", np.float32)]
NO_BEATS = np.zeros(0, BEAT)


def write(path, blocks, fs_hz=250, beats=NO_BEATS, **changes):
    usual = {"title": "a", "lead": "II", "unit": "mV", "unreadable": [], "summary": [], "notes": []}
    write_recording_page(path, fs_hz=fs_hz, blocks=blocks, beats=beats, **usual | changes)
    return path


def spikes(seconds, fs_hz):
    """A beat of height 1 in the middle of each second."""
    times = np.arange(seconds * fs_hz) / fs_hz
    return np.exp(-(((times % 1 - 0.5) / 0.03) ** 2)).astype(np.float32)


def shows(page, selector, text):
    from playwright.sync_api import expect

    expect(page.locator(selector)).to_contain_text(text)


def go_to(page, time, start):
    page.fill("#go", time)
    page.press("#go", "Enter")
    shows(page, "#place", start)


def drawn(page, plot="#ecg"):
    read = "plot => ['x', 'y'].map(key => Array.from(plot.data[0][key]))"
    return np.array(page.locator(plot).evaluate(read), float)


def test_the_page_draws_the_signal_and_moves_through_it(visit, drag, hostile, tmp_path):
    signal = 5000 + 400 * spikes(600, 250)
    signal[32_000:32_500] = np.nan  # just ahead of the first tile's end
    signal[33_000] = 90_000
    beats = np.array([(250 * s + 125, "N", 0.9) for s in range(600) if s not in (128, 129)], BEAT)
    beats["label"][[1, 298]] = "S", "V"
    names = dict.fromkeys(("title", "lead", "unit"), hostile) | {"notes": [hostile]}
    names |= {"unreadable": [(128, 130, hostile)], "summary": [(hostile, hostile)]}
    page = visit(write(tmp_path / "a.html", np.array_split(signal, 7), beats=beats, **names))
    assert page.inner_text("h1") == hostile
    assert "model-labelled, and not a diagnosis" in page.inner_text("header")
    assert page.locator("#cut-short").is_hidden()
    rates = drawn(page, "#rate")[1]
    assert set(rates[np.isfinite(rates)].round(6)) == {60}  # and not slower across the gap

    go_to(page, "2:10", "0:02:05.0 to 0:02:15.0")
    times, values = drawn(page)
    assert times[0] < 125 and times[-1] > 135
    np.testing.assert_allclose(values, signal[np.rint(250 * times).astype(int)], atol=400 / 200)
    assert page.text_content("#ecg .annotation-text") == hostile
    assert page.locator("#ecg .shapelayer path").count() == 1
    assert page.locator("main :is(img, a)").count() == 0

    page.click("#next")
    shows(page, "#found", "2 of 2: ventricular at 0:05:00.50, confidence 90%")
    page.click("#zoom-in")
    shows(page, "#place", "0:04:58.0 to 0:05:03.0")
    assert "".join(page.locator("#ecg .textpoint").all_text_contents()).strip("N") == "V"
    page.click("#next")
    shows(page, "#found", "None later")
    page.keyboard.press("p")
    shows(page, "#place", "0:00:00.0 to 0:00:05.0")
    drag(page.locator("#ecg"), 0.7, 0.3)
    shows(page, "#place", "0:00:02.0 to 0:00:07.0")

    page.locator("#rate").scroll_into_view_if_needed()
    drag(page.locator("#rate"), 0.5, 0.75)
    assert page.locator("#rate").evaluate("p => p.layout.xaxis.range") == pytest.approx(
        [300, 450], abs=2
    )
    drag(page.locator("#rate"), 0.5, 0.5)
    shows(page, "#place", "0:06:1")


def test_a_fast_long_recording_with_no_beats_is_averaged_and_cut_short(
    visit, tmp_path, monkeypatch
):
    monkeypatch.setattr(recording, "MAX_HOURS", 1 / 60)
    endless = iter(lambda: spikes(7, 1000).tolist(), None)
    page = visit(write(tmp_path / "a.html", map(np.float32, endless), 1000), width=390)
    assert page.locator("#cut-short").is_visible()
    assert "No beats were found" in page.inner_text("main")
    assert page.evaluate("document.documentElement.scrollWidth") == 390
    go_to(page, "9:00:00", "0:00:56.0 to 0:01:00.0")
    times, values = drawn(page)
    assert np.diff(times) == pytest.approx(3 / 1000)
    np.testing.assert_allclose(
        values, np.interp(times * 1000, range(60_000), spikes(60, 1000)), atol=0.01
    )


def test_hours_take_under_a_byte_a_sample_and_no_more_memory_than_minutes(tmp_path):
    minute = spikes(60, 360) + np.random.default_rng(0).normal(0, 0.01, 21_600).astype(np.float32)
    empty, peaks = write(tmp_path / "empty.html", []).stat().st_size, []
    for minutes in (5, 240):
        tracemalloc.start()
        size = write(tmp_path / "a.html", (minute for _ in range(minutes)), 360).stat().st_size
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert size - empty < 240 * len(minute) and peaks[1] < peaks[0] + 1e6


def test_a_recording_that_fails_part_way_leaves_the_earlier_page(tmp_path):
    def failing():
        yield np.full(100_000, np.inf, np.float32)
        raise OSError("unplugged")

    earlier = write(tmp_path / "a.html", [np.zeros(9, np.float32)], title="\udcff").read_bytes()
    with pytest.raises(OSError, match="unplugged"):
        write(tmp_path / "a.html", failing())
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [earlier]


def test_it_needs_no_pytorch():
    code = "import sys, leanbeat.bench.pages.recording; print('torch' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"
