"""Keras and LiteRT files: naming them, and saying how to make ONNX files of them.

They are not opened here. That needs TensorFlow, and loading a Keras file can run code from it.
"""

from __future__ import annotations

import itertools
import shlex
import zipfile
from pathlib import Path

_FROM_KERAS = (
    "import keras, numpy, sys; m = keras.saving.load_model(sys.argv[1], compile=False); "
    "m([numpy.zeros((1, *x.shape[1:])) for x in m.inputs]); m.export(sys.argv[2], format='onnx')"
)


def _is_keras_archive(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return {"config.json", "metadata.json"} <= set(archive.namelist())
    except (zipfile.BadZipFile, OSError, ValueError, NotImplementedError):
        return False


def _free_name(path: Path) -> Path:
    """For its ONNX file, since the command would write over one that is there."""
    names = (path.with_name(f"{path.stem}{number or ''}.onnx") for number in itertools.count())
    return next(name for name in names if not name.exists())


def _command(path: Path) -> tuple[str, str] | None:
    """What it is, and what converts it."""
    source, target = (shlex.quote(str(own)) for own in (path, _free_name(path.absolute())))
    convert = f"python -m tf2onnx.convert --opset 17 --output {target}"
    if path.is_dir():
        is_saved = (path / "saved_model.pb").is_file()
        return (
            ("a TensorFlow SavedModel", f"{convert} --saved-model {source}") if is_saved else None
        )
    with path.open("rb") as stream:
        start = stream.read(8)
    if start[4:] == b"TFL3":
        return "a LiteRT (TensorFlow Lite) model", f"{convert} --tflite {source}"
    if start == b"\x89HDF\r\n\x1a\n" or (start.startswith(b"PK") and _is_keras_archive(path)):
        what = "a Keras model" if start.startswith(b"PK") else "an HDF5 file, as Keras saves models"
        return what, f'python -c "{_FROM_KERAS}" {source} {target}'
    return None


def conversion_advice(path: Path) -> str | None:
    """None unless it is one of these formats."""
    if (found := _command(path.absolute() if str(path).startswith("-") else path)) is None:
        return None
    return (
        f"{path} is {found[0]}: convert it to ONNX, and give that file. Where you have "
        f"`pip install tensorflow tf2onnx`, run: {found[1]}"
    )
