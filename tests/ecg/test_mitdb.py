import codecs
import shutil

import numpy as np
import pytest
import wfdb

from leanbeat.base.errors import InputError
from leanbeat.ecg.aami import FOUR_CLASSES
from leanbeat.ecg.datasets import cutting, mitdb
from leanbeat.ecg.datasets.cutting import task_beats
from leanbeat.ecg.datasets.download import sha256
from leanbeat.ecg.datasets.tasks import TASKS
from leanbeat.ecg.records import read_record
from leanbeat.ecg.windows.cut import InputRecipe


@pytest.fixture
def copy(database, tmp_path):
    return shutil.copytree(database, tmp_path / "mitdb")


def test_the_beat_counts_are_the_published_ones(cli, real_data):
    assert cli("data", "--data", real_data, "--json").json["beats"] == {
        "all": {"N": 90631, "S": 2781, "V": 7236, "F": 803, "Q": 8043},
        "DS1": {"N": 45866, "S": 944, "V": 3788, "F": 415, "Q": 8},
        "DS2": {"N": 44259, "S": 1837, "V": 3221, "F": 388, "Q": 7},
    }


@pytest.mark.parametrize(("name", "lead", "channel"), [("114", "MLII", 1), ("102", "V5", 0)])
def test_the_lead_is_chosen_by_name(real_data, name, lead, channel):
    record = read_record(real_data / name, mitdb.LEADS)
    assert record.lead == lead
    assert np.array_equal(record.signal_mv, wfdb.rdsamp(str(real_data / name))[0][:, channel])


def test_a_missing_lead_is_refused_with_those_that_are_there(database):
    with pytest.raises(InputError, match="no lead aVF: its leads are V5, MLII"):
        read_record(database / "100", ("aVF",))


@pytest.mark.parametrize(
    "resave",
    [
        lambda text: text.replace(b"\n", b"\r\n"),
        lambda text: codecs.BOM_UTF8 + text,
        lambda text: text.replace(b"MLII", b"mlii"),
        lambda text: text + "# Müller\n".encode("cp1252"),
    ],
)
def test_a_header_saved_another_way_gives_the_same_signal(database, copy, resave):
    (copy / "100.hea").write_bytes(resave((database / "100.hea").read_bytes()))
    clean, resaved = (read_record(folder / "100", mitdb.LEADS) for folder in (database, copy))
    assert np.array_equal(clean.signal_mv, resaved.signal_mv)


def test_a_header_in_utf_16_is_refused_by_name(copy):
    (copy / "100.hea").write_text((copy / "100.hea").read_text(), "utf-16")
    with pytest.raises(InputError, match="UTF-16"):
        read_record(copy / "100", mitdb.LEADS)


def test_data_comes_before_the_environment_which_may_name_either_folder(
    database, copy, monkeypatch
):
    for value in (database, database.parent):
        monkeypatch.setenv("LEANBEAT_DATA", str(value))
        assert mitdb.DATABASE.locate() == database
    assert mitdb.DATABASE.locate(copy.parent) == copy


def test_an_incomplete_database_names_what_it_lacks(copy):
    (copy / "207.atr").unlink()
    with pytest.raises(InputError, match=r"incomplete.*207\.atr"):
        mitdb.DATABASE.locate(copy)


@pytest.mark.parametrize("name", ["100.dat", "100.atr", "100.hea"])
@pytest.mark.parametrize("kept", [0, 40])
def test_a_truncated_file_is_refused_even_without_checksums(copy, name, kept):
    (copy / name).write_bytes((copy / name).read_bytes()[:kept])
    with pytest.raises(InputError, match="100"):
        task_beats(TASKS["aami"], copy, InputRecipe(), FOUR_CLASSES)


@pytest.mark.parametrize("encoding", ["ascii", "utf-8-sig", "utf-16"])
def test_a_changed_byte_is_caught_by_the_checksums(copy, encoding):
    (copy / "SHA256SUMS.txt").write_text(f"{sha256(copy / '100.dat')} 100.dat\r\n", encoding)
    mitdb.DATABASE.fingerprint(copy)
    with (copy / "100.dat").open("r+b") as stream:
        stream.write(b"!")
    with pytest.raises(InputError, match=r"100\.dat is damaged"):
        mitdb.DATABASE.fingerprint(copy)


def test_the_cache_serves_the_same_recipe_only_and_survives_damage(database, tmp_path, monkeypatch):
    monkeypatch.setenv("LEANBEAT_CACHE", str(tmp_path))
    read = []
    monkeypatch.setattr(cutting, "read_record", lambda *a: read.append(a) or read_record(*a))

    def cut(recipe):
        read.clear()
        return task_beats(TASKS["aami"], database, recipe, FOUR_CLASSES).windows

    first = cut(InputRecipe())
    assert np.array_equal(cut(InputRecipe()), first) and not read
    [cached] = (tmp_path / "beats").iterdir()
    cached.write_bytes(cached.read_bytes()[:1000])
    assert np.array_equal(cut(InputRecipe()), first) and read
    assert not np.array_equal(cut(InputRecipe(denoise="sym8")), first)
