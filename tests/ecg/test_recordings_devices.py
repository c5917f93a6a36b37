"""Laboratory recorders' exports, serial logs, packed cells, JSON, DICOM and HL7 aECG."""

import gzip
import io
import json
import pickle
import wave
import zipfile

import numpy as np
import pydicom
import pytest
from pydicom import examples

from leanbeat.base.errors import InputError
from leanbeat.ecg.recordings import live_signal, open_signal

WEARER = "NAME-IN-FILE"
UV = np.round(900 * np.sin(np.arange(2400) / 9)).astype(int)
MV, OTHER = UV / 1000, np.round(3 + np.cos(np.arange(2400) / 99), 3)
T = np.arange(len(UV)) / 250


def lines(form, *columns):
    return "".join(form.format(*row) + "\n" for row in zip(*columns, strict=True))


def joined(values, mark=","):
    return mark.join(map(str, values))


@pytest.fixture
def read(tmp_path):
    def written(content, name="r.txt", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        signal = open_signal(tmp_path / name, **options)
        return signal, np.concatenate(list(signal.blocks()))

    return written


def same(values, expected):
    np.testing.assert_allclose(values, expected, atol=1e-6, rtol=1e-6)


def opensignals(**devices):
    header = {
        address: {"sensor": list(inputs.values()), "device name": WEARER, "label": list(inputs)}
        | {"column": ["nSeq", "DI", *inputs], "sampling rate": 250}
        for address, inputs in devices.items()
    }
    return f"# OpenSignals Text File Format\n# {json.dumps(header)}\n# EndOfHeader\n"


SHIMMER = "\t".join(
    f"{WEARER}_{name}_CAL"
    for name in ("Timestamp", "ECG_EMG_Status1", "ECG_LA-RA_24BIT", "ECG_LL-RA_24BIT")
)
BIOPAC = f"{WEARER}.acq\n4 msec/sample\n2 channels\nRSP100C\nVolts\nECG100C\nmV\n"
# Each with tabs, the lead's name, and its samples: in millivolts unless they are whole numbers.
TABLES = {
    "Shimmer": (
        f'"sep=\t"\n{SHIMMER}\t\nms\tno_units\tmV\tmV\t\n'
        + lines("{}\t128\t{}\t{}\t", 1_709_632_800_000 + 1000 * T, OTHER, MV),
        "ECG_LL-RA",
        MV,
    ),
    "Shimmer with dates": (
        f"{SHIMMER}\nyyyy/mm/dd hh:mm:ss.000\tno_units\tmV\tmV\n"
        + lines("2024/03/05 10:00:{:06.3f}\t128\t{}\t{}", T, OTHER, MV),
        "ECG_LL-RA",
        MV,
    ),
    "Shimmer named as a sensor": (
        SHIMMER.replace(WEARER, "Resp_S")
        + "\nms\tno_units\tmV\tmV\n"
        + lines("{}\t128\t{}\t{}", 1000 * T, OTHER, MV),
        "ECG_LL-RA",
        MV,
    ),
    "four rows of heading": (
        f"{WEARER}\t{WEARER}\t{WEARER}\nTimestamp\tECG LA-RA\tECG LL-RA\nCAL\tCAL\tCAL\n"
        "mSecs\tmVolts\tmVolts\n" + lines("{}\t{}\t{}", 1000 * T, OTHER, MV),
        "ECG LL-RA",
        MV,
    ),
    "Biopac": (
        f"{BIOPAC}milliSec\tCH1\tCH2\t\n\t2400\t2400\t\n"
        + lines("{:.0f}\t{}\t{}\t", 1000 * T, OTHER, MV),
        "ECG100C",
        MV,
    ),
    "Biopac without times": (
        f"{BIOPAC}CH1\tCH2\t\n2400\t2400\t\n" + lines("{}\t{}\t", OTHER, MV),
        "ECG100C",
        MV,
    ),
    "OpenSignals": (
        opensignals(a={"A1": "EDA"}, b={"A1": "RESP", "A2": "ECG"})
        + lines("{0}\t0\t{1}\t{0}\t0\t{1}\t{2}\t", np.arange(len(T)) % 16, OTHER, UV),
        "A2",
        UV,
    ),
    "LabChart": (
        "Interval=\t0.004 s\nTimeFormat=\tStartOfBlock\nChannelTitle=\tResp\tECG\n"
        "UnitName=\tV\tmV\nRange=\t10.000 V\t2.000 V\n" + lines("{}\t{}\t{}", T, OTHER, MV),
        "ECG",
        MV,
    ),
    "LabVIEW": (
        "LabVIEW Measurement\t\nY_Unit_Label\tVolts\t\nDelta_X\t0.004\t\n***End_of_Header***\t\n"
        "X_Value\tECG\tComment\n" + lines("\t{:.6f}", MV / 1000),
        "ECG",
        MV,
    ),
    "one labelled column": (
        "# Sampling Rate (Hz):= 250.00\n# Resolution:= 12\n# Labels:= ECG\n" + lines("{}", UV),
        "ECG",
        UV,
    ),
    "numbered channels": (
        "Rate: 250 samples/sec\nChannel 1: Pleth (V)\nChannel 2: EKG (uV)\n\n"
        + lines("{}\t{}", OTHER, UV),
        "EKG (uV)",
        MV,
    ),
    "label:value": ("Starting\nfs=250\n" + lines("ECG:{}", UV), "ECG", UV),
    "label and space": ("fs=250\n" + lines("ECG {}", UV), "ECG", UV),
    "label as a column": ("fs=250\n\n" + lines("ECG\t{}", UV), "ECG", UV),
    "several labels": ("fs=250\n" + lines("Resp: {}\tECG_mV: {}", OTHER, MV), "ECG_mV", MV),
    "a label a line": ("fs=250\n" + lines(">ppg:{}\n>ecg:{}", OTHER, UV), "ecg", UV),
    "serial monitor": (lines("10:00:{:06.3f} -> ECG:{}", T, UV), "ECG", UV),
}


@pytest.mark.parametrize(
    ("separator", "newline", "encoding"),
    [("\t", "\n", "utf-8"), (",", "\r\n", "utf-16"), (";", "\r", "utf-8-sig")],
)
@pytest.mark.parametrize("table", TABLES)
def test_a_recorder_s_table_gives_its_ecg(read, table, separator, newline, encoding):
    text, lead, expected = TABLES[table]
    content = text.replace("\t", separator).replace("\n", newline).encode(encoding)
    piped = live_signal(io.BytesIO(content), None)
    for signal, values in (read(content), (piped, np.concatenate(list(piped.blocks())))):
        same(values, expected)
        assert (signal.fs_hz, signal.lead, signal.warnings) == (250, lead, [])
        assert signal.unit == ("mV" if expected is MV else "")


@pytest.mark.parametrize(
    ("table", "lead"),
    [("Biopac", "CH1"), ("Biopac", "RSP100C"), ("Shimmer", "I"), ("Shimmer", "ECG_LA-RA")],
)
def test_a_channel_is_chosen_by_any_of_its_names(read, table, lead):
    same(read(TABLES[table][0], lead=lead)[1], OTHER * (1000 if table == "Biopac" else 1))


def test_listed_channels_that_do_not_fit_the_columns_are_not_trusted(read):
    with pytest.raises(InputError, match="--lead"):
        read("Signal: ECG\nfs=250\n" + lines("{},{},{}", UV, OTHER, -UV))


def test_a_fault_among_labelled_lines_is_a_missing_sample(read):
    text = lines("ECG:{}", UV[:99]) + "Leads off\nBPM:72\n" + lines("ECG:{}", UV[100:])
    same(read(text, fs_hz=250)[1], np.where(np.arange(len(UV)) == 99, np.nan, UV))


PACKETS, STARTS = UV.reshape(-1, 16), 1_709_632_800_000 + 64 * np.arange(150)
NESTED = {
    "a cell": f'date,frequency,signal,doctor\n"2024-03-05 10:00:00",250,"{joined(UV)}",{WEARER}\n',
    "a cell among spaces": f'date frequency signal\n"2024-03-05 10:00:00" 250 "{joined(UV)}"\n',
    "a bare cell": f"type;frequency;signal;note\n1;250;{joined(UV)};\n",
    "a list in a cell": f"sampling_frequency_hz,waveform\n250,[{joined(UV, '  ')}]\n",
    "keys and values": f'name,{WEARER}\nfs,250\necg,"{joined(UV)}"\n',
    "a packet a row": "timestamp,ecg\n" + lines('{},"{}"', STARTS, map(joined, PACKETS)),
    "a lead a row": f'lead,fs,data\nI,250,"{joined(-UV)}"\nII,250,"{joined(UV)}"\n',
    "an object": json.dumps({WEARER: {"samplingRate": 250, "signal": UV.tolist()}}, indent=2),
    "leads by key": json.dumps({"fs": "250 Hz", "data": {"I": [0] * 2400, "II": UV.tolist()}}),
    "sensors": json.dumps(
        [
            {"type": "PPG", "fs": 100, "samples": OTHER.tolist()},
            {"type": "ECG", "fs": 250, "samples": UV.tolist()},
        ]
    ),
    "pandas": json.dumps({"time": dict(enumerate(T)), "ecg": dict(enumerate(UV.tolist()))}),
    "a rate in each packet": json.dumps({"ecg": [{"fs": 250, "x": p} for p in PACKETS.tolist()]}),
    "pairs": json.dumps(np.c_[T, UV].tolist()),
    "a sample a record": json.dumps([{"time": t, "value": int(v)} for t, v in np.c_[T, UV]]),
    "a packet a line": "\n".join(
        json.dumps({"ecg": {"Timestamp": int(start), "Samples": own.tolist()}})
        for start, own in zip(STARTS, PACKETS, strict=True)
    ),
}


@pytest.mark.parametrize("form", NESTED)
def test_samples_are_found_in_cells_and_in_json(read, form):
    for content in (NESTED[form], NESTED[form].replace("\n", "\r\n").encode("utf-16")):
        signal, values = read(content)
        same(values, UV)
        assert (signal.fs_hz, signal.warnings) == (250, []) and WEARER not in signal.lead


def test_a_lost_packet_is_a_gap_and_separate_recordings_are_kept_apart(read):
    kept = np.arange(150) != 70
    text = "timestamp,ecg\n" + lines('{},"{}"', STARTS[kept], map(joined, PACKETS[kept]))
    same(read(text)[1], np.where(kept.repeat(16), UV, np.nan))

    days = [f"2024-{month:02}-05 10:00:00" for month in (1, 4, 9)]
    signal, values = read("date,fs,signal\n" + lines('{},250,"{}"', days, [joined(UV)] * 3))
    same(values[np.isfinite(values)], np.tile(UV, 3))
    assert np.isnan(values[len(UV)]) and "holds 3 recordings" in signal.warnings[0]


def test_a_cell_with_a_value_for_each_lead_is_no_packet(read):
    rows = (UV[:, None] + 1000 * np.arange(12)).tolist()
    signal, values = read("time,ecg\n" + lines('{},"{}"', T, rows))
    same(values, UV)
    assert signal.fs_hz == 250


@pytest.mark.parametrize("start", ["", "05-Mar-2024 10:00:00", "2006", "25:61:00 31/31/2000"])
@pytest.mark.parametrize(("name", "encoding"), [("r", "ascii"), ("r.1.mat", "utf-16")])
def test_a_wfdb_record_line_may_have_any_name_and_date(read, tmp_path, name, encoding, start):
    UV.astype("<i2").tofile(tmp_path / "r.1.dat")
    header = f"{name} 1 250 2400 {start}\r\nr.1.dat 16 1000/mV 16 0 0 0 0 II\r\n"
    signal, values = read(header.encode(encoding), "r.hea")
    same(values, MV)
    assert (signal.fs_hz, signal.lead) == (250, "II")


def saved(dataset):
    dataset.save_as(stream := io.BytesIO())
    return stream.getvalue()


def test_dicom_gives_the_rhythm_and_not_the_median_beat(read):
    dataset = pydicom.dcmread(examples.get_path("waveform"))
    rhythm = dataset.waveform_array(0) / 1000
    dataset.WaveformSequence = dataset.WaveformSequence[::-1]
    signal, values = read(saved(dataset))
    assert (signal.fs_hz, signal.lead, signal.unit) == (1000, "II", "mV")
    same(values, rhythm[:, 1])
    same(read(saved(dataset)[132:], "r.dcm", lead="avf")[1], rhythm[:, 5])

    dataset.WaveformSequence[1].add_new("WaveformPaddingValue", "OW", bytes(2))
    same(read(saved(dataset))[1], np.where(rhythm[:, 1] == 0, np.nan, rhythm[:, 1]))
    with pytest.raises(InputError, match="cut short"):
        read(saved(dataset)[:100_000])


def sequence_set(start, **leads):
    def sequence(code, value):
        return f'<component><sequence><code code="{code}"/><value>{value}</value></sequence></component>'  # noqa: E501

    time = f'<head value="202403051000{start}"/><increment value="4" unit="ms"/>'
    scale = '<origin value="1" unit="mV"/><scale value="2.5" unit="uV"/>'
    waves = (
        sequence(f"MDC_ECG_LEAD_{lead}", f"{scale}<digits>{joined(counts, chr(10))}</digits>")
        for lead, counts in leads.items()
    )
    content = sequence("TIME_ABSOLUTE", time) + "".join(waves)
    return f"<component><sequenceSet>{content}</sequenceSet></component>"


@pytest.mark.parametrize("declaration", ["", '<?xml version="1.0" encoding="UTF-8"?>\n'])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "cp1252"])
def test_aecg_gives_each_strip_of_the_rhythm_at_its_time(read, declaration, encoding):
    median = (
        f"<derivation><derivedSeries>{sequence_set('00', II=[7] * 9)}</derivedSeries></derivation>"
    )
    strips = sequence_set("00.000", I=-UV, II=UV) + sequence_set("10.000", II=UV)
    strips += sequence_set("00.000", II=UV[:600])
    text = (
        f'{declaration}<AnnotatedECG xmlns="urn:hl7-org:v3"><name>é{WEARER}</name><component>'
        f"<series>{strips}{median}</series></component></AnnotatedECG>"
    )
    signal, values = read(text.encode(encoding))
    assert (signal.fs_hz, signal.lead, signal.unit) == (250, "II", "mV")
    same(values, 1 + 2.5 * np.r_[MV, np.full(100, np.nan), MV])


def zipped(member):
    with zipfile.ZipFile(stream := io.BytesIO(), "w") as archive:
        archive.writestr(member, "1")
    return stream.getvalue()


def sound():
    with wave.open(stream := io.BytesIO(), "wb") as file:
        file.setparams((1, 2, 8000, 0, "NONE", ""))
        file.writeframes(UV.astype("<i2").tobytes())
    return stream.getvalue()


NUMBERS = lines("{} {}", UV, UV)
NOT_READ = {
    "Excel workbook": zipped("xl/workbook.xml"),
    "ZIP archive": zipped("ecg.csv"),
    "gzip": gzip.compress(NUMBERS.encode()),
    "audio .WAV": sound(),
    "picture .PNG": b"\x89PNG\r\n\x1a\n" + bytes(99),
    "pickle": pickle.dumps(UV.tolist()),
    "ISHNE": b"ISHNE1.0" + bytes(600),
    "SCP-ECG": bytes(16) + b"SCPECG" + bytes(99),
    "Parquet": b"PAR1" + bytes(99),
    "MUSE": f"<RestingECG>\n<Data>\n{NUMBERS}</Data></RestingECG>".encode("utf-16"),
    "XML of another kind": f'<ecg rate="250">\n{NUMBERS}</ecg>',
    "web page": f"<!DOCTYPE html>\n{NUMBERS}",
    "HL7 version 2": f"MSH|^~\\&|\n{NUMBERS}",
    "DICOM .CT Image Storage. without a waveform": examples.get_path("ct").read_bytes(),
    "defines entities": '<!DOCTYPE a [<!ENTITY b "c">]><AnnotatedECG>&b;</AnnotatedECG>',
    "JSON that breaks off at line 1": NESTED["leads by key"][:999],
}


@pytest.mark.parametrize("said", NOT_READ)
def test_a_file_that_is_not_read_is_named_for_what_it_is(read, said):
    with pytest.raises(InputError, match=said) as refusal:
        read(NOT_READ[said], fs_hz=250)
    assert "damaged" not in str(refusal.value)
