import re
import subprocess
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pytest

from leanbeat.bench.pages import recording
from leanbeat.bench.pages.recording import write_recording_page
from leanbeat.ecg.simulate import simulate_record

BEAT = [("sample", np.int64), ("label", "U1"), ("confidence", np.float32)]
NO_BEATS = np.zeros(0, BEAT)
FIGURES = {
    "beats": 500,
    "counts": {"N": 470, "S": 5, "V": 25, "F": 0, "Q": 0},
    "heart_rate_bpm": 60.2,
    "lowest_heart_rate_bpm": 48,
    "highest_heart_rate_bpm": 131,
    "af_burden": 0.1,
    "unreadable_s": 12,
    "variability": {"intervals": 400, "sdnn_ms": 41.2, "rmssd_ms": 27, "pnn50": 0.125},
}
EPISODES = [
    *(("couplet", start, start + 1, 60) for start in range(20, 70, 10)),
    ("vt", 100, 103, 150),
    ("af", 200, 260, 110),
    ("vt", 300, 306, 170),
    ("pause", 350.5, 354.5, None),
    ("vf", 400, 494, None),
]


def write(path, blocks, fs_hz=250, beats=NO_BEATS, title="a", unit="mV", **changes):
    document = {
        "model": "beatnet",
        "fs": fs_hz,
        "lead": "II",
        "summary": FIGURES | {"duration_s": 600, "longest_pause": None},
        "hours": [FIGURES | {"start": 0, "end": 600, "episodes": {"vt": 2, "vf": 1}}],
        **{key: [] for key in ("episodes", "unreadable", "warnings")},
    }
    write_recording_page(
        path, document | changes, title=title, unit=unit, blocks=blocks, beats=beats
    )
    return path


def spikes(seconds, fs_hz):
    """A beat of height 1 in the middle of each second."""
    times = np.arange(seconds * fs_hz) / fs_hz
    return np.exp(-(((times % 1 - 0.5) / 0.03) ** 2)).astype(np.float32)


@pytest.fixture
def holter(tmp_path):
    """Ten minutes at 60 a minute. Of its flutter, one wave in two seconds is taken for a beat."""
    lost = {128, 129, 351, 352, 353, *range(400, 494, 2)}
    beats = np.array([(250 * s + 125, "N", 0.9) for s in range(600) if s not in lost], BEAT)
    beats["label"][[1, 298]] = "S", "V"
    keys = ("kind", "start", "end", "heart_rate_bpm")
    return write(
        tmp_path / "a.html",
        [spikes(600, 250)],
        beats=beats,
        episodes=[dict(zip(keys, own, strict=True)) for own in EPISODES],
        unreadable=[{"start": start, "end": start + 2, "reason": "noise"} for start in (128, 410)],
        warnings=["PACED: a warning."],
    )


def shows(page, selector, text):
    from playwright.sync_api import expect

    expect(page.locator(selector)).to_contain_text(text)


def go_to(page, time, start):
    page.fill("#go", time)
    page.press("#go", "Enter")
    shows(page, "#place", start)


def drawn(page, plot="#ecg"):
    """The times and values of the plot's line, read off against its axes' own labels."""
    path = page.get_attribute(f"{plot} .signal", "d")
    pixels = np.array(re.findall(r"[ML]([-\d.]+),([-\d.]+)", path), float).T
    read = "all => all.map(t => [t.textContent, +t.getAttribute('x'), +t.getAttribute('y') - 4])"
    times, levels = [], []
    for text, x, y in page.locator(f"{plot} > svg > text:not(.interval)").evaluate_all(read):
        if re.fullmatch(r"\d+:\d\d:[\d.]+", text):
            times.append((x, np.array(text.split(":"), float) @ [3600, 60, 1]))
        elif re.fullmatch(r"-?[\d,.]+", text) and (plot == "#ecg" or y < 180):
            levels.append((y, float(text.replace(",", ""))))
    axes = zip((times, levels), pixels, strict=True)
    return [np.polyval(np.polyfit(*np.transpose(ticks), 1), own) for ticks, own in axes]


def test_it_opens_on_the_worst_episode_and_each_is_a_click_from_its_strip(holter, visit):
    page = visit(holter)
    rows = [row.split() for row in page.locator(".episodes tbody tr").all_inner_texts()]
    assert [row[1] for row in rows] == ["fibrillation", "tachycardia", "1", "fibrillation", "5"]
    assert " ".join(rows[1][2:]) == "2 9.0 s 0:05:00 6.0 s, 170/min 0:01:40 3.0 s, 150/min"
    shows(page, "#found", "ventricular fibrillation or flutter at 0:06:40, 94.0 s")
    shows(page, "#place", "0:06:38.0 to 0:06:48.0")
    figures = " ".join(page.inner_text("main").split())
    for said in (
        "Longest pause 4.0 s at 0:05:50",
        "Atrial fibrillation 10.0% 60.0 s V beats 5.0% 25 of 500",
        "SDNN 41 ms RMSSD 27 ms pNN50 12.5%",
        "0:00:00 500 60 48 131 5.0% 1.0% 10.0% 2.0% 41 27 VF 1, VT 2",
        "0:02:08 0:02:10 2.0 s noise 0:06:50 0:06:52 2.0 s noise, or ventricular fibrillation",
    ):
        assert said in figures

    for link, place in (
        (".headlines a", "0:05:47.5 to 0:05:57.5"),
        ("#unreadable-stretches a", "0:02:04.0 to 0:02:14.0"),
        (".episodes a:has-text('0:01:40')", "0:01:36.5 to 0:01:46.5"),
    ):
        page.click(link)
        shows(page, "#place", place)
        assert 0 < page.locator("#ecg").bounding_box()["y"] < 900 - 320
    assert page.text_content("#ecg .stretch") == "ventricular tachycardia"
    page.keyboard.press("n")
    shows(page, "#found", "2 of 2: ventricular tachycardia at 0:05:00")
    page.go_back()
    shows(page, "#place", "0:02:04.0")


def test_no_rate_is_drawn_across_flutter_or_an_unreadable_stretch(holter, visit, drag):
    page = visit(holter)
    for zoomed in (False, True):
        times, rates = drawn(page, "#rate")
        assert not np.any((times > 401) & (times < 493))
        np.testing.assert_allclose(rates[abs(times - 353) > 4], 60, atol=0.1)
        assert rates.min() < 31  # a pause is a slow rate
        if not zoomed:
            drag(page.locator("#rate"), 0.5, 0.9)
    assert times[0] == pytest.approx(293, abs=3)
    drag(page.locator("#rate"), 0.5, 0.5)
    shows(page, "#place", "0:06:5")


@pytest.mark.slow
def test_the_keyboard_works_from_every_control_and_the_place_outlives_a_reload(holter, visit):
    page = visit(holter)
    for _ in range(2):
        go_to(page, "2:10", "0:02:05.0 to 0:02:15.0")
        page.keyboard.press("ArrowRight")
        shows(page, "#place", "0:02:13.0 to 0:02:23.0")
    for typed, said in (("10:01", "The ECG ends at 0:10:00"), ("1:75", "Give a time")):
        go_to(page, typed, "0:02:13.0")
        shows(page, "#refusal", said)
    page.keyboard.press("n")  # still in the time box
    shows(page, "#found", "2 of 2: ventricular beat at 0:05:00.50, confidence 90%")
    page.keyboard.press("n")
    shows(page, "#found", "None later")

    page.focus("#sought")
    page.select_option("#sought", "S")
    page.keyboard.press("p")
    shows(page, "#place", "0:00:00.0 to 0:00:10.0")
    assert page.input_value("#sought") == "S"  # and not "pause"
    for _ in range(3):
        page.keyboard.press("+")
    for _ in range(2):
        shows(page, "#place", "0:00:00.9 to 0:00:02.1")
        shows(page, "#found", "supraventricular beat at 0:00:01.50")
        assert page.locator("#ecg .label").all_text_contents() == ["S"]
        assert page.input_value("#sought") == "S"
        page.reload()

    page.press(".episodes summary", "Enter")
    page.keyboard.press("Tab")
    page.keyboard.press("Enter")
    shows(page, "#found", "couplet at 0:00:50")


@pytest.mark.slow
def test_a_finger_scrolls_the_page_over_a_plot_and_moves_the_ecg_sideways(holter, visit, swipe):
    page = visit(holter, phone=True)
    assert page.evaluate("document.documentElement.scrollWidth") == 390
    assert page.locator(".episodes a").first.bounding_box()["y"] < 600
    assert swipe(page.locator("#ecg"), -144, 0) == 0
    shows(page, "#place", "0:06:41.5 to 0:06:46.5")
    for plot in ("#ecg", "#rate"):
        assert swipe(page.locator(plot), 0, -120) > 50
    shows(page, "#place", "0:06:41.5")


@pytest.mark.slow
def test_it_prints_as_a_report_with_strips_to_scale(holter, visit, printed):
    page = visit(holter, phone=True)
    sheets = printed(page)
    assert len(sheets) <= 4
    assert all(own in sheets[0] for own in ("PACED", "Ventricular tachycardia", "Longest pause"))
    text = " ".join(sheets)
    assert text.count("25 mm/s, 10 mm/mV") == 6 and "no alarm" in text and "Previous" not in text
    page.emulate_media(media="print")
    strip = page.locator("#strips figure", has_text="Couplet")
    first, second = (strip.locator(".label").nth(n).bounding_box()["x"] for n in (0, 1))
    assert (second - first) * 25.4 / 96 == pytest.approx(25, abs=0.1)
    height_mm = strip.locator(".signal").evaluate("line => line.getBBox().height") * 25.4 / 96
    assert height_mm == pytest.approx(10, abs=0.1)


def test_the_signal_is_drawn_as_it_is_and_names_stay_text(visit, drag, hostile, tmp_path):
    signal = 5000 + 400 * spikes(600, 250)
    signal[32_000:32_500] = np.nan  # just ahead of the first tile's end
    signal[33_000] = 6000
    names = dict.fromkeys(("title", "lead", "unit", "model"), hostile) | {"warnings": [hostile]}
    names["unreadable"] = [{"start": 125, "end": 135, "reason": hostile}]
    page = visit(write(tmp_path / "a.html", np.array_split(signal, 7), **names))
    assert page.inner_text("h1") == page.text_content(".warning") == hostile
    assert "model-labelled, and not a diagnosis" in page.inner_text("header")
    assert page.locator("#cut-short").is_hidden() and "No episode" in page.inner_text("#episodes")

    go_to(page, "130", "0:02:05.0 to 0:02:15.0")
    times, values = drawn(page)
    assert times[0] < 125 and times[-1] > 135
    np.testing.assert_allclose(values, signal[np.rint(250 * times).astype(int)], atol=400 / 200)
    assert page.text_content("#ecg .stretch") == hostile
    assert page.locator("main :is(img, a:not([href^='#']))").count() == 0
    drag(page.locator("#ecg"), 0.7, 0.7 - 0.4 * 998 / 1072)
    shows(page, "#place", "0:02:09.0 to 0:02:19.0")


def test_a_fast_long_recording_is_averaged_and_cut_short(visit, tmp_path, monkeypatch):
    monkeypatch.setattr(recording, "MAX_HOURS", 1 / 60)
    endless = iter(lambda: spikes(7, 1000).tolist(), None)
    late = [{"kind": "vt", "start": 99, "end": 105, "heart_rate_bpm": 150}]
    page = visit(write(tmp_path / "a.html", map(np.float32, endless), 1000, episodes=late))
    assert page.locator("#cut-short").is_visible()
    assert "0:01:39" in page.inner_text(".episodes") and page.locator(".episodes a").count() == 0
    go_to(page, "59", "0:00:50.0 to 0:01:00.0")
    times, values = drawn(page)
    assert np.diff(times) == pytest.approx(3 / 1000, abs=2e-4)
    np.testing.assert_allclose(
        values, np.interp(times * 1000, range(60_000), spikes(60, 1000)), atol=0.01
    )


@pytest.mark.parametrize("alive", [True, False])
@pytest.mark.slow
def test_classify_writes_the_page_of_its_own_document(cli, visit, alive):
    record = simulate_record(100, beats=40)
    np.save("r.npy", record.signal_mv * alive)
    document = cli("classify", "r.npy", "--fs", record.fs_hz, "--report", "r.html", "--json").json
    page = visit(Path("r.html"))
    assert page.locator(".episodes li").count() == len(document["episodes"])
    assert page.locator("#unreadable-stretches a").count() == len(document["unreadable"])
    assert f"of {document['summary']['beats']}" in page.inner_text(".headlines")
    assert ("No beats were found" in page.inner_text("#viewer")) != alive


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
