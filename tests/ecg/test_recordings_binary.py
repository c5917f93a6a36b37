"""WFDB, EDF, MATLAB and NumPy files, each written by a library of its own."""

import shutil
import struct
import subprocess
import sys
import tracemalloc

import edfio
import h5py
import numpy as np
import pytest
import scipy.io
import wfdb
from hypothesis import given, settings
from hypothesis import strategies as st

from leanbeat.base.errors import InputError
from leanbeat.ecg.recordings import open_signal
from leanbeat.ecg.recordings.formats import matlab, wfdb_files

WEARER = "NAME-IN-FILE"
COUNTS = np.random.default_rng(0).integers(-100, 100, (2000, 3))
MV = COUNTS / 200


def read(path, **options):
    signal = open_signal(path, **options)
    blocks = list(signal.blocks())
    assert all(block.dtype == np.float32 and block.ndim == 1 for block in blocks)
    return signal, np.concatenate([np.empty(0), *blocks])


def same(values, expected, atol=1e-5):
    np.testing.assert_allclose(values, expected, atol=atol, rtol=1e-6)


def cut(path, size):
    path.write_bytes(path.read_bytes()[:size])


def edit(path, old, new):
    assert old in path.read_bytes()
    path.write_bytes(path.read_bytes().replace(old, new))


def write_wfdb(folder, names=("PLETH", "V5", "MLII"), form="16", name="r", counts=COUNTS):
    each = len(names)
    wfdb.wrsamp(
        name,
        fs=250,
        units=["mV"] * each,
        sig_name=list(names),
        d_signal=counts[:, :each],
        fmt=[form] * each,
        adc_gain=[200.0] * each,
        baseline=[0] * each,
        write_dir=str(folder),
    )
    return folder / f"{name}.hea"


def write_edf(folder, labels=("EEG Fpz", "ECG"), bdf=False):
    whole, one = (edfio.Bdf, edfio.BdfSignal) if bdf else (edfio.Edf, edfio.EdfSignal)
    signals = [
        one(1000 * MV[:, i], 250, label=label, physical_dimension="uV")
        for i, label in enumerate(labels)
    ]
    whole(signals, patient=edfio.Patient(name=WEARER), annotations=()).write(folder / "r.edf")
    return folder / "r.edf"


def write_mat(folder, variables=None, **options):
    variables = variables or {"s": {"ecg": MV[:, 0], "name": WEARER}, "fs": 250}
    scipy.io.savemat(folder / "r.mat", variables, **options)
    return folder / "r.mat"


def write_npz(folder):
    np.savez_compressed(folder / "r.npz", ecg=MV[:, 0], fs=250, name=WEARER)
    return folder / "r.npz"


@pytest.mark.parametrize("form", ["16", "24", "32", "80", "212", "516"])
@pytest.mark.parametrize("given_as", ["r", "r.hea", "r.dat"])
def test_wfdb_is_read_in_blocks_by_any_of_its_names(tmp_path, monkeypatch, form, given_as):
    monkeypatch.setattr(wfdb_files, "BLOCK_SAMPLES", 999)
    write_wfdb(tmp_path, form=form)
    signal, values = read(tmp_path / given_as)
    assert (signal.fs_hz, signal.lead, signal.unit, signal.samples) == (250, "MLII", "mV", 2000)
    same(values, MV[:, 2])


def test_wfdb_differences_carry_on_across_blocks(tmp_path, monkeypatch):
    monkeypatch.setattr(wfdb_files, "BLOCK_SAMPLES", 300)
    COUNTS[:, 0].astype(np.int8).tofile(tmp_path / "r.dat")
    (tmp_path / "r.hea").write_text("r 1 250\nr.dat 8 200/µV 8 0 7 0 0 II\n", encoding="utf-8")
    same(read(tmp_path / "r")[1], (7 + COUNTS[:, 0].cumsum()) / 200_000)


def test_wfdb_segments_without_the_lead_are_gaps(tmp_path):
    write_wfdb(tmp_path, ("II", "ABP"), name="a")
    write_wfdb(tmp_path, ("ABP",), name="b")
    write_wfdb(tmp_path, ("ABP", "II"), name="c", counts=np.where(COUNTS == 5, -32768, COUNTS))
    (tmp_path / "l.hea").write_text("l 2 250 0\n~ 0 1/mmHg 16 0 0 0 0 ABP\n~ 0 1/mV 16 0 0 0 0 II")
    (tmp_path / "r.hea").write_text("r/5 2 250 6100\nl 0\na 2000\n~ 100\nb 2000\nc 2000\n")
    last = np.where(COUNTS[:, 1] == 5, np.nan, MV[:, 1])
    same(read(tmp_path / "r")[1], np.r_[MV[:, 0], np.full(2100, np.nan), last])


@pytest.mark.parametrize(
    ("names", "lead", "column"),
    [
        (("V1", "I", "ii"), None, 2),
        (("Pleth", "ECG Lead I", "ECG Lead II"), None, 2),
        (("EEG C3", "ECG HR", "EKG"), None, 2),
        (("EEG C3-REF", "EEG EKG1-REF", "EMG"), None, 1),
        (("Resp", "chest", "SpO2"), None, 1),
        (("II", "aVF", "V1"), "AVF", 1),
        (("II", "ECG aVF", "V1"), "avf", 1),
        (("II", "aVF", "Pleth"), "3", 2),
    ],
)
def test_the_lead_is_found_by_name_or_number(tmp_path, names, lead, column):
    signal, values = read(write_wfdb(tmp_path, names), lead=lead)
    assert signal.lead == names[column]
    same(values, MV[:, column])


@pytest.mark.parametrize(
    ("names", "lead"), [(("Pleth",), None), (("Fp1", "Cz"), None), ("ab", None), (("II",), "V9")]
)
def test_a_doubtful_lead_is_asked_for(tmp_path, names, lead):
    with pytest.raises(InputError, match="--lead"):
        open_signal(write_wfdb(tmp_path, names), lead=lead)


def test_a_given_rate_wins_with_a_warning(tmp_path):
    signal = open_signal(write_wfdb(tmp_path), fs_hz=500)
    assert signal.fs_hz == 500 and "250 Hz" in signal.warnings[0]
    for fs_hz in (0, 63, 10_001, float("nan")):
        with pytest.raises(InputError, match="--fs"):
            open_signal(tmp_path / "r", fs_hz=fs_hz)


@pytest.mark.parametrize("bdf", [False, True])
def test_edf_and_bdf_come_in_millivolts(tmp_path, bdf):
    signal, values = read(write_edf(tmp_path, bdf=bdf))
    assert (signal.fs_hz, signal.lead, signal.unit, signal.warnings) == (250, "ECG", "mV", [])
    same(values, MV[:, 1], atol=1e-4)


def test_discontinuous_edf_has_its_gaps(tmp_path):
    path = write_edf(tmp_path)
    edit(path, b"EDF+C", b"EDF+D")
    for onset in (7, 6):
        edit(path, b"+%d\x14\x14" % onset, b"+%d\x14\x14" % (onset + 2))
    same(read(path)[1], np.insert(MV[:, 1], 1500, np.full(500, np.nan)), atol=1e-4)


@pytest.mark.parametrize("kind", ["wfdb", "edf", "npy"])
def test_a_cut_file_is_read_as_far_as_it_goes(tmp_path, kind):
    np.save(tmp_path / "r.npy", MV[:, 1])
    write_wfdb(tmp_path, ("I", "II"))
    path = write_edf(tmp_path) if kind == "edf" else tmp_path / f"r.{kind.replace('wfdb', 'dat')}"
    cut(path, 5001)
    signal, values = read(path, fs_hz=250)
    list(signal.blocks())
    [warning] = signal.warnings
    assert "cut short" in warning and 500 < len(values) < 2000
    same(values, MV[: len(values), 1], atol=1e-4)


@pytest.mark.parametrize("options", [{}, {"do_compression": True}, {"format": "4"}])
def test_matlab_gives_the_ecg_and_its_rate(tmp_path, options):
    variables = {"R_peak": np.arange(9.0), "ppg": MV[:, 1], "ecg": MV[:, 0], "Fs": 250.0}
    signal, values = read(write_mat(tmp_path, variables | {"units": "V"}, **options))
    assert (signal.fs_hz, signal.lead, signal.unit) == (250, "ecg", "mV")
    same(values, 1000 * MV[:, 0])


def test_matlab_structs_and_labels_are_followed(tmp_path):
    labels = np.array(["Resp", "I", "II"], dtype=object)
    signal, values = read(write_mat(tmp_path, {"s": {"data": MV.T, "labels": labels, "fs": 250}}))
    assert (signal.fs_hz, signal.lead) == (250, "II")
    same(values, MV[:, 2])


def test_matlab_7_3_is_read(tmp_path):
    with h5py.File(tmp_path / "r.mat", "w", userblock_size=512) as file:
        file.create_dataset("s/data", data=MV.T, compression="gzip")
        file["s/fs"] = [[250.0]]
        for name in ("V1", "II", "V2"):
            file[f"#refs#/{name}"] = np.array([[ord(letter)] for letter in name], np.uint16)
            file[f"#refs#/{name}"].attrs["MATLAB_class"] = np.bytes_("char")
        file["leads"] = np.array(
            [[file[f"#refs#/{n}"].ref for n in ("V1", "II", "V2")]], h5py.ref_dtype
        )
        file["leads"].attrs["MATLAB_class"] = np.bytes_("cell")
    with (tmp_path / "r.mat").open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    signal, values = read(tmp_path / "r.mat")
    assert (signal.fs_hz, signal.lead) == (250, "II")
    same(values, MV[:, 1])


def test_matlab_that_unpacks_to_too_much_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(matlab, "MAX_BYTES", 10_000)
    with pytest.raises(InputError, match=r"-v7\.3"):
        open_signal(write_mat(tmp_path, {"ecg": np.zeros(9000)}, do_compression=True))


def test_matlab_with_a_wrong_type_does_not_crash_the_interpreter(tmp_path):
    path = write_mat(tmp_path)
    edit(path, struct.pack("<II", 9, 16_000), struct.pack("<II", 0x7009, 16_000))
    with pytest.raises(InputError, match="damaged"):
        open_signal(path)


@pytest.mark.parametrize(
    "array", [MV, MV.T, MV.T.copy(), np.asfortranarray(MV), MV.astype(">f4"), MV[None]]
)
def test_numpy_is_read_in_any_order(tmp_path, array):
    np.save(tmp_path / "r.npy", array)
    signal, values = read(tmp_path / "r.npy", fs_hz=250, lead="2")
    assert (signal.lead, signal.unit) == ("", "")
    same(values, MV[:, 1])
    with pytest.raises(InputError, match="--lead"):
        open_signal(tmp_path / "r.npy", fs_hz=250)


def test_arrays_take_their_rate_and_gaps_from_times(tmp_path):
    times = np.delete(np.arange(2100), np.s_[700:800]) / 250
    np.save(tmp_path / "r.npy", np.c_[times, MV[:, 0]])
    np.save(tmp_path / "fields.npy", np.rec.fromarrays([MV[:, 0], times], names="ecg,t"))
    np.savez(tmp_path / "r.npz", signal=MV[:, 0], time=times)
    for name in ("r.npy", "fields.npy", "r.npz"):
        signal, values = read(tmp_path / name)
        assert signal.fs_hz == 250
        same(values, np.insert(MV[:, 0], 700, np.full(100, np.nan)))


@pytest.mark.parametrize(
    ("array", "message"),
    [(MV[:, 0], "--fs"), (np.array([{}, {}]), "pickled"), (np.zeros((9, 9, 9)), "no signal")],
)
def test_an_array_that_cannot_be_used_says_why(tmp_path, array, message):
    np.save(tmp_path / "r.npy", array)
    with pytest.raises(InputError, match=message):
        open_signal(tmp_path / "r.npy")


def test_a_variable_named_for_the_wearer_is_not_shown(tmp_path):
    np.savez(tmp_path / "r.npz", **{f"{WEARER} ECG": MV[:, 0], WEARER: MV[:, 1]})
    assert open_signal(tmp_path / "r.npz", fs_hz=250).lead == "ECG"
    with pytest.raises(InputError, match=r"among 1 ECG, 2$"):
        open_signal(tmp_path / "r.npz", fs_hz=250, lead="II")


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("r.csv", None, "does not exist"),
        ("r.edf", b"", "is empty"),
        ("r.edf", b"0       " + WEARER.encode(), "export it again"),
        ("r.dat", COUNTS.astype("<i2").tobytes(), "no known format"),
        ("r.gz", b"\x1f\x8b\x08", "unpack"),
        ("r.hea", b"r 1 250 100\nr.dat 16\n", "needs the file r.dat"),
        ("r.hea", b"r 2 250 100\nr.dat 16\n", "damaged"),
        ("r.hea", b"r 1 250 99999999999999\nr.dat 16\n", "31 days"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_file_that_cannot_be_read_says_why(tmp_path, name, content, message):
    if content is not None:
        (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=message):
        read(tmp_path / name)


@pytest.mark.parametrize("name", ["r.dat", "r.npy"])
def test_memory_does_not_grow_with_the_length(tmp_path, name):
    samples = 40_000_000
    (tmp_path / "r.hea").write_text(f"r 1 360 {samples}\nr.dat 16\n")
    np.lib.format.open_memmap(tmp_path / "r.npy", "w+", np.int16, (samples,))
    with (tmp_path / "r.dat").open("wb") as stream:
        stream.truncate(2 * samples)
    tracemalloc.start()
    total = sum(map(len, open_signal(tmp_path / name, fs_hz=360).blocks()))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert total == samples and peak < 30e6


def test_importing_the_readers_brings_in_nothing_heavy():
    heavy = "{'torch', 'wfdb', 'pandas', 'scipy', 'h5py'}"
    code = f"import sys, leanbeat.ecg.recordings; print({heavy} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


@pytest.mark.parametrize("write", [write_wfdb, write_edf, write_mat, write_npz])
def test_damage_is_read_or_refused_in_silence(tmp_path, capfd, write):
    path = write(tmp_path)
    whole = path.read_bytes()
    place = st.integers(0, min(len(whole), 1100) - 1)

    @settings(max_examples=40)
    @given(
        st.dictionaries(place, st.sampled_from(b"\0\xff 09-.e\n"), max_size=3), st.none() | place
    )
    def check(changes, size):
        path.write_bytes(bytes(changes.get(i, byte) for i, byte in enumerate(whole))[:size])
        try:
            said = repr(read(path)[0])
        except InputError as error:
            said = str(error)
        assert WEARER not in said

    check()
    assert capfd.readouterr() == ("", "")


@pytest.fixture
def shared(real_data):
    if not all((real_data.parent / name).is_dir() for name in ("formats", "cinc2021", "cpsc2019")):
        pytest.skip("needs formats/, cinc2021/ and cpsc2019/ in LEANBEAT_DATA")
    return real_data.parent


@pytest.mark.parametrize("folder", ["formats", "cinc2021", "mitdb"])
def test_real_records_match_wfdb(shared, folder):
    headers = sorted((shared / folder).glob("*.hea"))
    assert headers
    for header in headers:
        signal, values = read(header)
        record = wfdb.rdrecord(
            str(header.with_suffix("")), channel_names=[signal.lead], smooth_frames=False
        )
        assert signal.lead in ("MLII", "II", "ii", "V5", "ECG 1") and not signal.warnings
        assert signal.fs_hz == record.fs * record.samps_per_frame[0]
        assert np.allclose(values, record.e_p_signal[0], atol=1e-5, equal_nan=True)


def test_real_edf_and_matlab_files_match_their_libraries(shared):
    [path] = (shared / "formats").glob("*.edf")
    same(
        read(path)[1], edfio.read_edf(path, header_encoding="latin-1").get_signal("ECG").data / 1000
    )
    for path in (shared / "cpsc2019" / "data").glob("*.mat"):
        same(read(path, fs_hz=500)[1], scipy.io.loadmat(path)["ecg"][:, 0])
    for path in (shared / "cpsc2019").glob("*/R_*.mat"):
        with pytest.raises(InputError, match="no signal"):
            open_signal(path, fs_hz=500)


def test_a_challenge_file_without_its_header_needs_a_rate_and_a_lead(shared, tmp_path):
    path = shutil.copy(min((shared / "cinc2021").glob("*.mat")), tmp_path / "r.mat")
    same(read(path, fs_hz=500, lead="2")[1], scipy.io.loadmat(path)["val"][1])
