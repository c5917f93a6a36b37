import shutil
from pathlib import Path

import numpy as np
import pandas
import pytest

from leanbeat.base.errors import InputError
from leanbeat.base.progress import silent
from leanbeat.ecg.aami import FOUR_CLASSES
from leanbeat.ecg.card import Card
from leanbeat.ecg.datasets import own, window_files
from leanbeat.ecg.datasets.cutting import task_beats
from leanbeat.ecg.datasets.tasks import TASKS
from leanbeat.ecg.datasets.window_files import read_windows
from leanbeat.ecg.splits import Split, split_beats
from leanbeat.ecg.windows.cut import InputRecipe

X = np.arange(60 * 6, dtype=np.float32).reshape(60, 6) / 8 - 3
Y = np.arange(60) % 3
TABLE = pandas.DataFrame(np.c_[X, Y])
NAMED = pandas.DataFrame(X).add_prefix("t").assign(label=Y)
PLAIN = TABLE.to_csv(header=False, index=False)


def beats_of(path, classes=("a", "b", "c"), shape=(1, 6)):
    card = Card("onnx", {}, classes, InputRecipe.given(*shape), Split(), task="own")
    return own.file_beats(read_windows(Path(path)), card)


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    "save",
    [
        lambda p: np.savetxt(p, np.c_[X, Y], delimiter=","),
        lambda p: np.savetxt(p, np.c_[X, Y], header="a comment"),
        lambda p: TABLE.to_csv(p),
        lambda p: TABLE.to_csv(p, index=False),
        lambda p: TABLE.to_csv(p, header=False, index=False, sep=";", decimal=","),
        lambda p: TABLE.to_csv(p, header=False, index=False, decimal=","),
        lambda p: NAMED.to_csv(p, index=False, sep="\t", encoding="utf-16"),
        lambda p: NAMED.to_csv(p, encoding="utf-8-sig", lineterminator="\r\n", quoting=1),
        lambda p: NAMED[["label", *NAMED.columns[:-1]]].to_csv(p, index=False),
        lambda p: p.write_text("sep=,\n\n" + PLAIN.replace("\n", ",\n\n") + ",,,,,,,\n"),
        lambda p: p.write_text("Ward 4,,,\n,,,\nBeats\n" + NAMED.to_csv(index=False)),
        lambda p: p.write_text(PLAIN.replace("-", "\N{MINUS SIGN}"), encoding="utf-8"),
        lambda p: p.write_text(PLAIN.replace(",", " , ").replace("\n", "\r")),
        lambda p: np.savez(p.open("wb"), X=X, y=Y.astype(float)),
        lambda p: np.savez(p.open("wb"), X.astype(np.float64)[:, None], Y[:, None]),
        lambda p: np.savez_compressed(p.open("wb"), beats=X[..., None], labels=np.eye(3)[Y]),
    ],
)
def test_windows_are_read_alike_however_they_were_saved(save):
    save(Path("data"))
    beats = beats_of("data")
    beats = beats[np.argsort(beats.windows[:, 0, 0])]
    assert np.array_equal(beats.windows, X[:, None]) and np.array_equal(beats.labels, Y)


def test_labels_are_names_or_places():
    for labels, more in (
        (Y, {}),
        (np.array(list("abc"))[Y], {}),
        (2 - Y, {"classes": list("cba")}),
    ):
        np.savez("d.npz", x=X, y=labels, **more)
        beats = beats_of("d.npz")
        assert np.array_equal(beats.labels[np.argsort(beats.windows[:, 0, 0])], Y)


@pytest.mark.parametrize(
    ("save", "message"),
    [
        (lambda p: p.write_text(""), "is empty"),
        (lambda p: p.write_text(PLAIN.replace("-2.0,", "nan,")), "NaN.*first in window 2"),
        (lambda p: p.write_text(PLAIN.replace("-2.0,", ",")), "NaN.*first in window 2"),
        (lambda p: p.write_text(PLAIN.replace("-2.0,", "x,")), "no table of numbers"),
        (lambda p: p.write_text(PLAIN.replace("-3.0,", "#DIV/0!,")), "NaN.*first in window 1"),
        (lambda p: NAMED[:0].to_csv(p), "a header and no windows"),
        (lambda p: NAMED.rename(columns={"label": "record"}).to_csv(p), "has no labels"),
        (lambda p: p.write_text(PLAIN + "1,2,3\n"), "window 61"),
        (lambda p: p.write_text(PLAIN + "1,2,3,4,5,6,7,1\n"), "window 61.*same length"),
        (lambda p: np.savetxt(p, np.c_[Y, X], delimiter=","), "in the last column"),
        (lambda p: np.savez(p, x=X.astype(float) * 1e39, y=Y), "NaN, infinity"),
        (lambda p: np.savez(p, x=X, y=Y[1:]), "60 windows and labels of shape"),
        (lambda p: np.savez(p, x=X, y=Y + 1), r"does not have \(3\)"),
        (lambda p: np.savez(p, x=X, y=np.array(list("abz"))[Y]), r"does not have \(z\)"),
        (lambda p: np.savez(p, x=X[:, :5], y=Y), r"shape \(1, 5\), and the model takes \(1, 6\)"),
        (lambda p: np.savez(p, x=X, y=Y.astype(object)), "could run code"),
        (lambda p: np.savez(p, a=X, b=Y, c=Y), "holds a, b, c"),
        (lambda p: TABLE.to_pickle(p), "could run code"),
        (lambda p: p.write_bytes(b"PK\3\4" + bytes(50)), "damaged"),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(save, message):
    save(Path("d.npz"))
    with pytest.raises(InputError, match=message):
        beats_of("d.npz")


def test_an_archive_is_refused_by_its_unpacked_size(monkeypatch):
    np.savez_compressed("d.npz", x=np.zeros((100, 1000)), y=np.zeros(100))
    monkeypatch.setattr(window_files, "MAX_BYTES", 100_000)
    with pytest.raises(InputError, match="give a part"):
        beats_of("d.npz")


def test_the_split_of_a_file_never_changes_and_keeps_copies_together():
    rows = np.random.default_rng(0).permutation(60)
    np.savez("plain.npz", x=X, y=Y)
    np.savez("shuffled.npz", x=X[rows], y=Y[rows])
    np.savez("doubled.npz", x=X[[*rows, *range(30)]], y=Y[[*rows, *range(30)]])
    found = [beats_of(f"{name}.npz") for name in ("plain", "shuffled", "doubled")]
    marks = [own.file_fingerprint(beats)[:16] for beats in found]
    assert marks[0] == marks[1] == "2628225c72840ac5" != marks[2]
    for beats in found:
        train, validation, test = (
            set(((side.windows[:, 0, 0] + 3) * 8 / 6).round().astype(int).tolist())
            for side in split_beats(beats, Split())
        )
        assert sorted(test) == [10, 18, 20, 22, 27, 36, 37, 45, 49, 50, 53, 59]
        assert not train & test and not validation & (train | test)


def test_the_inter_protocol_holds_out_whole_records():
    NAMED.assign(patient=[f"p{i // 6}" for i in range(60)]).to_csv("d.csv")
    splits = split_beats(beats_of("d.csv"), Split("inter"))
    assert [len(set(side.records)) for side in splits] == [7, 1, 2]
    assert [len(side) for side in splits] == [42, 6, 12]


def test_any_annotated_folder_is_cut_as_the_database_is(database, tmp_path):
    for path in database.glob("10[01].*"):
        renamed = tmp_path / f"wearer_{path.name}"
        shutil.copy(path, renamed)
        if path.suffix == ".hea":
            renamed.write_text(
                path.read_text()
                .replace(path.stem + " ", renamed.stem + " ", 1)
                .replace(path.stem + ".dat", renamed.stem + ".dat")
            )
    (tmp_path / "._wearer_100.atr").write_bytes(b"not a record")
    whole = task_beats(TASKS["aami"], database, InputRecipe(), FOUR_CLASSES)
    recipe = InputRecipe(leads=("V5", "MLII"), every_lead=True)
    beats = own.folder_beats(tmp_path, recipe, FOUR_CLASSES, silent)
    assert (
        np.array_equal(beats.windows[:, 1:], whole.windows[:120]) and not beats.windows[:, 0].any()
    )
    assert np.array_equal(beats.labels, whole.labels[:120])
    with pytest.raises(InputError, match="annotations do not give the classes cat, dog"):
        own.folder_beats(tmp_path, recipe, ("cat", "dog"), silent)
