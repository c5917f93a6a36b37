"""INCART, Tianchi and multi-label WFDB sets, on files made from the simulator."""

import codecs
import shutil
from pathlib import Path

import numpy as np
import pytest
import wfdb

from leanbeat.base.errors import InputError
from leanbeat.ecg.datasets import challenge, tianchi
from leanbeat.ecg.datasets.tasks import INCART
from leanbeat.ecg.records import UNKNOWN, Person
from leanbeat.ecg.simulate import FS_HZ, simulate_record

NAMES = ("窦性心律", "心房颤动", "T波改变")
TINY_MRR = "--model mrr --width 0.02 --set folds=2 --set channels=resnet --set rounds=2 --epochs 1"


def resampled(record, fs_hz, seconds=None):
    time_s = np.arange(int((seconds or len(record.signal_mv) / FS_HZ) * fs_hz)) / fs_hz
    return np.interp(time_s * FS_HZ, np.arange(len(record.signal_mv)), record.signal_mv)


def write_twelve_leads(folder, name, signal, fs_hz, **more):
    """Only lead II is not flat."""
    leads = np.outer(signal, np.array(challenge.LEADS) == "II")
    each = {"units": "mV", "fmt": "16", "adc_gain": 306, "baseline": 0}
    each = {key: [value] * 12 for key, value in each.items()}
    names = [lead.upper() for lead in challenge.LEADS]
    wfdb.wrsamp(name, fs_hz, sig_name=names, p_signal=leads, write_dir=str(folder), **each, **more)


@pytest.fixture(scope="module")
def incart(tmp_path_factory):
    folder, record = tmp_path_factory.mktemp("incartdb"), simulate_record(100, 20)
    peaks = np.round(record.beat_samples * 257 / FS_HZ).astype(int)
    for name in INCART.records:
        write_twelve_leads(folder, name, resampled(record, 257), 257)
        wfdb.wrann(name, "atr", peaks, list("N" * 10 + "RjnASVVVFQ"), write_dir=str(folder))
    return folder


@pytest.mark.parametrize(
    ("task", "each_record"),
    [("incart-binary", {"normal": 13, "abnormal": 7}), ("incart-aami", {"N": 13, "S": 2, "V": 3})],
)
def test_hprnet_learns_incarts_tasks_from_lead_two(cli, incart, task, each_record):
    options = f"--model hprnet --width 0.04 --depth 2 --task {task} --epochs 1 --out m --json"
    report = cli("train", *options.split(), "--data", incart).json
    assert {name: c["beats"] for name, c in report["per_class"].items()} == {
        name: count * 75 // 5 for name, count in each_record.items()
    }
    assert list(report["card"]["input"]["leads"]) == ["II"] and "INCART" in report["notes"][0]
    assert cli("evaluate", "m", "--data", incart, "--json").json["confusion"] == report["confusion"]


@pytest.fixture(scope="module")
def hefei(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tianchi")
    (folder / "hf_round2_train").mkdir()
    rows = []
    for number in range(1, 16):
        counts = np.round(resampled(simulate_record(number, 20), 500, 10) / 4.88e-3)
        path, table = folder / f"hf_round2_train/{number}.txt", np.outer(counts, range(1, 9))
        np.savetxt(path, table, "%d", header=" ".join(tianchi.LEADS), comments="")
        person = ("", "") if number == 2 else (str(40 + number), "FEMALE")
        rows.append("\t".join([path.name, *person, *NAMES[: 1 + number % 3]]))
    (folder / "hf_round2_arrythmia.txt").write_text("\n".join(NAMES) + "\n", "utf-8")
    (folder / "hf_round2_train.txt").write_text("\n".join(rows) + "\n", "utf-8")
    return folder


@pytest.mark.parametrize(
    "resave",
    [
        lambda text: text.encode(),
        lambda text: text.encode("gb18030"),
        lambda text: text.encode("utf-16"),
        lambda text: codecs.BOM_UTF8 + text.replace("\n", "\t\t\r\n\r\n").encode(),
    ],
)
def test_tianchis_tables_are_read_however_they_were_saved(hefei, tmp_path, resave):
    folder = shutil.copytree(hefei, tmp_path / "copy")
    for path in (*folder.glob("*.txt"), folder / "hf_round2_train/1.txt"):
        path.write_bytes(resave(path.read_text("utf-8")))
    classes, (first, second, *_) = tianchi.COLLECTION.listing(folder)
    assert (classes, first.labels, second.labels) == (NAMES, NAMES[:2], NAMES)
    assert (first.person, second.person) == (Person(41, 0), Person(UNKNOWN, UNKNOWN))
    [signal] = tianchi.read(first.files[0], ("II",), False).signals_mv
    np.testing.assert_allclose(signal, 2 * resampled(simulate_record(1, 20), 500, 10), atol=0.005)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("99.txt\t50\tMALE\t窦性心律", "line 16 .* names '99.txt'"),
        ("1.txt\t50\tMALE\t窦性心律", "lists 1.txt again"),
        ("1.txt,50,MALE,窦性心律", "part the columns with tabs"),
    ],
)
def test_a_wrong_line_of_tianchis_table_is_named(hefei, tmp_path, line, message):
    folder = shutil.copytree(hefei, tmp_path / "copy")
    with (folder / "hf_round2_train.txt").open("a", encoding="utf-8") as table:
        table.write(line)
    with pytest.raises(InputError, match=message):
        tianchi.COLLECTION.listing(folder)


@pytest.mark.parametrize("name", ["arrythmia.txt", "train.txt", "train/1.txt"])
def test_an_empty_file_of_tianchis_is_named(hefei, tmp_path, name):
    folder = shutil.copytree(hefei, tmp_path / "copy")
    (folder / f"hf_round2_{name}").write_text("")
    with pytest.raises(InputError, match=f"{Path(name).name} (is empty|holds no samples)"):
        tianchi.read(tianchi.COLLECTION.listing(folder).records[0].files[0], ("II",), False)


def test_the_ensemble_learns_tianchis_layout_and_predicts_from_one_command(cli, hefei):
    data = ("--data", hefei, "--json")
    report = cli("train", *TINY_MRR.split(), "--task", "tianchi", "--out", "m", *data).json
    assert report["classes"] == list(NAMES) and "micro_f1" in report
    assert cli("export", "m", "--to", "onnx", "--out", "m.onnx", *data).status == 0
    record = hefei / "hf_round2_train/1.txt"
    [[source], [exported]] = (
        cli("classify", record, "--model", model, "--json").json["strips"]
        for model in ("m", "m.onnx")
    )
    assert NAMES[0] in source["labels"]  # as every record has it
    assert exported["labels"] == pytest.approx(source["labels"], abs=1e-4)


def test_the_ensemble_learns_from_diagnoses_in_wfdb_headers(cli, tmp_path):
    for number in range(15):
        signal = resampled(simulate_record(number, 50), 257, 25)
        comments = ["Age: NaN", "Sex: Male", f"Dx: 426783006{',164889003' * (number % 2)}"]
        write_twelve_leads(tmp_path, f"A{number}", signal, 257, comments=comments)
    options = ("--task", "challenge", "--out", "m", "--data", ".", "--json")
    assert cli("train", *TINY_MRR.split(), *options).json["classes"] == ["164889003", "426783006"]
    report = cli("classify", "A1.hea", "--model", "m", "--json").json
    assert (report["fs"], [strip["time"] for strip in report["strips"]]) == (257, [0, 10, 15])

    write_twelve_leads(tmp_path, "short", signal[:257], 257)
    for arguments, message in [
        ("short --model m", "under half a strip"),
        ("nowhere --model m", "is no recording"),
        ("A1 --model m --lead II", "leave out --lead"),
    ]:
        outcome = cli("classify", *arguments.split())
        assert outcome.status == 2 and message in outcome.err


def test_the_challenges_own_records_are_read(real_data):
    folder = real_data.parent / "cinc2021"
    if not folder.is_dir():
        pytest.skip("needs records of the 2021 Challenge in cinc2021/, beside mitdb/")
    classes, records = challenge.COLLECTION.listing(folder)
    assert len(records) == len(list(folder.glob("*.hea"))) and all(map(str.isdigit, classes))
    assert max(len(record.labels) for record in records) > 1
    for record in records[::10]:
        recording = challenge.COLLECTION.read(record.files[0], challenge.LEADS, True)
        assert len(recording.signals_mv) == 12 and 0.3 < np.abs(recording.signals_mv).max() < 20
