"""Text as devices and spreadsheets save it, from a file and from a pipe."""

import contextlib
import io
from datetime import datetime, timedelta
from itertools import cycle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from leanbeat.base.errors import InputError
from leanbeat.ecg.recordings import live_signal, open_signal

WEARER = "NAME-IN-FILE"
UV = np.round(900 * np.sin(np.arange(1460) / 9) + np.random.default_rng(0).normal(0, 9, 1460), 3)
MV = UV / 1000
START = datetime(2024, 2, 1, 23, 59, 58)
WATCH = (
    f'Name,{WEARER}\nDate of Birth,"Feb 3, 1961"\nRecorded Date,2024-02-01 09:14:40 -0400\n'
    'Symptoms,\nSoftware Version,1.90\nDevice,"Watch6,1"\nSample Rate,512.5 hertz\n\n\n'
    "Lead,Lead I\nUnit,µV\n\n"
)
GERMAN_WATCH = (
    f'Name,{WEARER}\nGeburtstag,"03.02.1961"\nMessrate,"512,5 Hertz"\n\n'
    "Ableitung,Ableitung I\nEinheit,µV\n\n"
)


class Pipe(io.RawIOBase):
    """Gives its bytes in pieces. One that stays open fails where a real one would wait."""

    def __init__(self, content, sizes=(4096,), stays_open=False):
        self.rest, self.sizes, self.stays_open = io.BytesIO(content), cycle(sizes), stays_open

    def read(self, size):
        content = self.rest.read(min(size, next(self.sizes)))
        if self.stays_open and not content:
            raise KeyboardInterrupt
        return content


def samples(signal):
    return np.concatenate([np.empty(0, np.float32), *signal.blocks()])


def same(values, expected):
    np.testing.assert_allclose(values, expected, atol=1e-6, rtol=1e-6)


def lines(form, *columns):
    return "".join(form.format(*row) + "\n" for row in zip(*columns, strict=True))


def dates(form, seconds):
    return [(START + timedelta(seconds=second)).strftime(form) for second in seconds]


@pytest.fixture
def opened(tmp_path):
    def write(content, **options):
        (tmp_path / "r.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        return open_signal(tmp_path / "r.csv", **options)

    return write


T = np.arange(len(UV)) / 250
FORMS = {
    "watch": (WATCH + lines("{}", UV), 512.5, "Lead I"),
    "german watch": (GERMAN_WATCH + lines("{}", UV).replace(".", ","), 512.5, "Ableitung I"),
    "quoted watch": (GERMAN_WATCH + lines('"{}"', UV).replace(".", ","), 512.5, "Ableitung I"),
    "unknown language": ("Nimi,X\nTaajuus,512 hertsiä\nYksikkö,µV\n" + lines("{}", UV), 512, ""),
    "handheld": (
        f"Patient: {WEARER}\nHeart Rate: 72\nMains Frequency: 60 Hz\nLow-pass filter: 150 Hz\n"
        "Sampling Frequency (Hz): 300\nLead I (mV),Lead II (mV)\n" + lines("{},{}", -MV, MV),
        300,
        "Lead II (mV)",
    ),
    "keys over values": (
        f"name,fs,unit\n{WEARER},1000,V\n\necg\n" + lines("{}", MV / 1000),
        1000,
        "ecg",
    ),
    "semicolons": (
        "sep=;\nZeit [s];EKG [mV];\n" + lines("{:.3f};{};", T, MV).replace(".", ","),
        250,
        "EKG [mV]",
    ),
    "spaces": ("# Time (ms) ECG (uV)\n" + lines("  {:.0f}   {}", 1000 * T, UV), 250, "ECG (uV)"),
    "row of units": (
        "'Elapsed time','MLII'\n'hh:mm:ss.mmm','mV'\n" + lines("'0:{:06.3f}',{}", T, MV),
        250,
        "MLII (mV)",
    ),
    "labelled rows": (
        "device|t|ppg|ecg_mv|note\n" + lines("H10|{:.3f}|7|{}|ok", T, MV),
        250,
        "ecg_mv",
    ),
    "pandas index": (",time,ecg_uV\n" + lines("{},{},{}", range(len(T)), T, UV), 250, "ecg_uV"),
    "R": ('"t" "ecg_uV"\n' + lines('"{}" {} {}', range(1, len(T) + 1), T, UV), 250, "ecg_uV"),
    "R with dates": (
        '"t" "ecg_uV"\n' + lines('"{}" {}', dates("%Y-%m-%d %H:%M:%S.%f", T), UV),
        250,
        "ecg_uV",
    ),
    "colons": ("unit=mV\n" + lines("{:.3f}:{}", T, MV), 250, ""),
    "rate column": ("ecg_mV,fs\n" + lines("{},300", MV), 300, "ecg_mV"),
    "plain names": ("x,mV\n" + lines("{},{}", T, MV), 250, "mV"),
    "accounting": (
        "fs=250\nEcg (U V)\n" + lines("{}", [f"({-v})" if v < 0 else v for v in UV]),
        250,
        "ECG",
    ),
    "thousands": ("fs=250\nECG (uV)\n" + lines('"{:,.3f}"', UV), 250, "ECG (uV)"),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_file_and_a_pipe_give_millivolts_and_the_rate(opened, form):
    text, fs_hz, lead = FORMS[form]
    for signal in (opened(text), live_signal(Pipe(text.encode()), None)):
        same(samples(signal), MV)
        assert (signal.fs_hz, signal.lead, signal.unit, signal.warnings) == (fs_hz, lead, "mV", [])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_any_encoding_and_line_ending_is_read(opened, encoding, newline):
    signal = opened(FORMS["watch"][0].replace("\n", newline).encode(encoding))
    same(samples(signal), MV)
    same(samples(signal), MV)
    assert signal.samples == pytest.approx(len(MV), rel=0.2)


KEPT = np.delete(np.arange(len(UV)), np.s_[730:876])
WITH_GAP = np.where(np.isin(np.arange(len(UV)), KEPT), UV, np.nan)


@pytest.mark.parametrize(
    ("name", "stamps", "fs_hz"),
    [
        ("time", np.round(KEPT / 360, 3), 360),
        ("time_ms", np.round(KEPT / 0.512).astype(int), 512),
        ("timestamp", 1_700_000_000_000 + KEPT, 1000),
        ("time", 1_700_000_000 * 10**9 + KEPT * 7_692_308, 130),
        ("Time", 45_000 + KEPT / 250 / 86_400, 250),
        ("time", np.round(KEPT // 73 * 73 / 130, 3), 130),
        ("time", np.where(KEPT % 73, "", np.round(KEPT / 130, 3).astype(str)), 130),
        ("time", KEPT // 73 * 73 / 130 + KEPT % 73 * 1e-4, 130),
        ("time", KEPT / 130 + np.random.default_rng(1).uniform(0, 0.004, len(KEPT)), 130),
        ("when", dates("%Y-%m-%dT%H:%M:%S.%f+01:00", KEPT / 250), 250),
        ("when", dates("%d.%m.%Y %H:%M:%S,%f", KEPT / 250), 250),
        ("when", dates("%m/%d/%Y %I:%M:%S.%f %p", KEPT / 250), 250),
        ("when", dates("%H:%M:%S.%f", KEPT / 250), 250),
    ],
)
def test_stamps_give_the_rate_and_the_gap(opened, name, stamps, fs_hz):
    text = f"{name};ecg\n" + lines("{};{}", stamps, UV[KEPT])
    for signal in (opened(text), live_signal(Pipe(text.encode(), [999]), None)):
        assert signal.fs_hz == pytest.approx(fs_hz, rel=1e-6)
        same(samples(signal), WITH_GAP)
        assert not signal.warnings


def test_the_sensor_s_clock_is_preferred_to_the_phone_s(opened):
    late_s = np.random.default_rng(2).uniform(0, 0.05, 20)[KEPT // 73]
    phone = dates("%Y-%m-%dT%H:%M:%S.%f", KEPT // 73 * 73 / 130 + late_s)
    sensor = 599_616_000 * 10**9 + KEPT * 7_694_000
    header = "Phone timestamp;sensor timestamp [ns];timestamp [ms];ecg [uV]\n"
    signal = opened(header + lines("{};{};{};{}", phone, sensor, KEPT * 7.694, UV[KEPT]))
    assert signal.fs_hz == pytest.approx(1e9 / 7_694_000)
    same(samples(signal), WITH_GAP / 1000)

    signal = opened("time,ecg\n" + lines("{},{}", phone, UV[KEPT]))
    values = samples(signal)
    assert signal.fs_hz == pytest.approx(130, rel=0.01)
    assert np.isnan(values).sum() == pytest.approx(146, abs=4)
    same(values[np.isfinite(values)], UV[KEPT])


def test_packets_that_slip_both_ways_make_no_gaps(opened):
    stamps = T + np.tile([0, 0.012, 0.003, 0.015], 5).repeat(73)
    same(samples(opened("t,ecg\n" + lines("{},{}", stamps, UV))), UV)


@pytest.mark.parametrize("wrong", [0, 5e8])
def test_one_wrong_stamp_makes_no_gap(opened, wrong):
    stamps = np.where(np.arange(len(T)) == 900, wrong, 100 + T)
    same(samples(opened("t,ecg\n" + lines("{},{}", stamps, UV))), UV)


@pytest.mark.parametrize("stamps", [T, dates("%Y-%m-%d %H:%M:%S.%f", T)])
@pytest.mark.parametrize("footer", ["Total,123,4", "time,ecg,hr"])
def test_spoilt_rows_at_either_end_are_left_out(opened, stamps, footer):
    text = "time,ecg,hr\nabout 0,1,60\n" + lines("{},{},60", stamps, UV) + footer
    same(samples(opened(text)), UV)


def test_a_total_of_the_stamps_is_no_gap(opened):
    signal = opened("row,t,ecg\n" + lines("x,{},{}", T, UV) + f"Total,{T.sum()},{UV.sum()}\n")
    same(samples(signal), UV)
    assert "last row" in signal.warnings[0]


def test_stamps_that_lose_digits_make_no_gaps(opened):
    stamps = 996 + np.arange(len(UV)) / 250
    same(samples(opened("t,ecg\n" + lines("{:g},{}", stamps, UV))), UV)


@pytest.mark.parametrize("empty", ["", "NaN", "#N/A", '""', "inf", "lead off"])
@pytest.mark.parametrize("form", ["{1}", "{1},7", "{0},{1}"])
def test_empty_cells_are_missing_samples(opened, form, empty):
    cells = [empty if np.isnan(value) else value for value in WITH_GAP]
    text = lines(form, ["time", *T], ["ecg", *cells]).replace("ecg,7", "ecg,hr") + "\n\nThe end\n"
    same(samples(opened(text, fs_hz=250)), WITH_GAP)


def test_numbers_without_names_are_read_by_their_shape(opened):
    same(samples(opened(lines("{} {}", T, UV))), UV)
    same(samples(opened(lines("{},{}", UV, -UV), fs_hz=250, lead="2")), -UV)
    same(samples(opened(lines("{},{},{},{}", *UV.reshape(-1, 4).T), fs_hz=250)), UV)
    same(samples(opened(str(UV.tolist()), fs_hz=250)), UV)
    leads = "\n".join(" ".join(map(str, lead)) for lead in (UV, -UV, 2 * UV))
    same(samples(opened(leads, fs_hz=250, lead="2")), -UV)
    counts = np.round(2 * UV).astype(int)
    same(samples(opened("ecg\n" + lines("{:,}", counts), fs_hz=250)), counts)
    same(samples(opened(lines("{},{}", range(len(UV)), abs(counts)), fs_hz=250)), abs(counts))
    assert np.isnan(samples(opened("nan\n" * 300, fs_hz=250))).sum() == 300


def test_a_tianchi_record_is_known_by_its_leads(opened):
    counts = np.random.default_rng(3).integers(-99, 99, (8, 50))
    signal = opened("I II V1 V2 V3 V4 V5 V6\n" + lines(" ".join(["{}"] * 8), *counts))
    assert (signal.fs_hz, signal.lead) == (500, "II")
    same(samples(signal), counts[1] * 4.88e-3)


def test_a_last_line_that_is_cut_is_left_out(opened):
    signal = opened("ecg,t,hr\n" + lines("{},{},60", UV, T) + "12")
    same(samples(signal), UV)
    assert "cut short" in signal.warnings[0]


REFUSED = {
    "no rate": (f"{WEARER}\n" + lines("{}", UV), "--fs"),
    "a count is no time": ("time,ecg\n" + lines("{},{}", range(len(UV)), UV), "--fs"),
    "too slow": ("time [s],ecg\n" + lines("{},{}", 10 * T, UV), "25 Hz"),
    "backwards": ("time,ecg\n" + lines("{},{}", T[::-1], UV), "backwards"),
    "wild time": ("t,ecg\n" + lines("{},{}", T + 1e9 * (T > 3), UV), "31 days"),
    "no ECG": ("time,pleth\n" + lines("{},{}", T, UV), "--lead"),
    "two unknown": (f"{WEARER},3 Feb 1961\n" + lines("{},{}", UV, -UV), "--lead"),
    "commas twice": ("t,ecg\n" + lines("{},{}", T, UV).replace(".", ","), "semicolons"),
    "two names": ("A,B\n" + lines("{:.0f},{:.0f}", 1100 + UV, 1100 - UV), "--lead"),
    "words": ("ecg\n1\n" + lines("word{}", range(99)), "mostly text"),
    "no rows": (WATCH, "no rows"),
}


@pytest.mark.parametrize("case", REFUSED)
def test_a_refusal_names_the_cause_and_not_the_wearer(opened, case):
    text, message = REFUSED[case]
    with pytest.raises(InputError, match=message) as refusal:
        samples(opened(text))
    assert WEARER not in str(refusal.value) and "1961" not in str(refusal.value)


@pytest.mark.parametrize("title", [WEARER, f"ECG of {WEARER}", "ECG 03 02 61", f"Lead,{WEARER}"])
def test_a_title_does_not_become_the_lead(opened, title):
    assert opened(f"{title}\n" + lines("{}", UV), fs_hz=250).lead in ("", "ECG")


@pytest.mark.parametrize(
    ("content", "encoding", "count"),
    [
        (lines("{}", UV[:2]).encode(), "text", 2),
        (("ppg,ecg\n" + lines("0,{}", UV[:2])).encode(), "text", 2),
        (("t,ecg\n" + lines("{},{}", T[:20], UV[:20])).encode(), "text", 20),
        (lines("{} {}", UV[:40:2], UV[1:40:2]).encode(), "text", 40),
        ("".join(f"{value}," for value in UV[:70]).encode(), "text", 70),
        (UV[:3].astype("<f4").tobytes() + b"\1", "float32", 3),
    ],
    ids=["bare", "named", "timed", "pairs", "one line", "binary"],
)
def test_a_pipe_gives_what_has_arrived(content, encoding, count):
    arrived = []
    with contextlib.suppress(KeyboardInterrupt):
        for block in live_signal(Pipe(content, [5], stays_open=True), 250, None, encoding).blocks():
            arrived += block.tolist()
    same(arrived, UV[:count])


def test_a_pipe_of_integers_warns_of_half_a_sample():
    signal = live_signal(Pipe(UV.astype("<i2").tobytes() + b"\1", [3]), 250, encoding="int16")
    same(samples(signal), UV.astype(int))
    assert "middle of a sample" in signal.warnings[0]


@pytest.mark.parametrize(
    ("text", "message"),
    [(lines("{} {}", UV, UV + 2000), "--lead"), ("a" * 2**21, "no rows")],
    ids=["two leads", "endless line"],
)
def test_a_pipe_that_cannot_be_read_says_why(text, message):
    with pytest.raises(InputError, match=message):
        live_signal(Pipe(text.encode(), [2**16]), 250)


def outcome(content, sizes):
    try:
        signal = live_signal(Pipe(content, sizes), 250)
        return samples(signal).tobytes(), signal.lead, sorted(signal.warnings)
    except InputError as error:
        return str(error)


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (b"ppg,ecg\n1,2\n#3,4\n5,6\n", [2, 6]),
        (b",\n1\n2\n", [1, 2]),
        (b'""\n1\n2\n', [np.nan, 1, 2]),
        (b"1\n2 3\n4", [1, 2, 3, 4]),
        (b"", []),
    ],
)
@pytest.mark.parametrize("size", [1, 99])
def test_odd_lines_in_a_pipe_are_read_whole_or_bytewise(content, expected, size):
    same(samples(live_signal(Pipe(content, [size]), 250)), expected)


@settings(max_examples=100)
@given(
    st.sampled_from([text[:900].encode() for text, _, _ in FORMS.values()]),
    st.lists(st.tuples(st.integers(0, 900), st.sampled_from(b'\n\r\0 ,;."#-9e\xff')), max_size=6),
    st.lists(st.integers(1, 50), min_size=1, max_size=4),
)
def test_damaged_text_gives_the_same_however_it_is_split(content, insertions, sizes):
    for place, byte in insertions:
        content = content[:place] + bytes([byte]) + content[place:]
    whole = outcome(content, [len(content)])
    assert outcome(content, sizes) == whole and WEARER not in str(whole)
