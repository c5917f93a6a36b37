"""Telling the files that leanbeat wrote, in any release, from those of anyone else."""

from __future__ import annotations

import hashlib
import json
import mmap
import re
from pathlib import Path
from typing import Any

from leanbeat.deploy.native.bundle import MANIFEST, WEIGHTS
from leanbeat.deploy.tensorrt.target import files as kit
from leanbeat.gateway.labels import ANNOTATIONS, has_signature

REPORT = "report.json"
HIDDEN = ".leanbeat"
PUBLISHING = Path(HIDDEN, "publishing")  # a folder holds this while its files are being replaced
_HEAD_BYTES = 1 << 16
_LEAST_NUMBERS = 20  # in a text that counts as data

_IN_HEAD = re.compile(
    rb'^.{8}\{.*?"leanbeat": ?"\{'  # a checkpoint's card
    rb"|^<!doctype html>.*?<title>[^<]* leanbeat</title>"
    rb"|^sample,time,label,confidence\r?\n"  # from `classify`
    rb"|^time \(s\),simulated ECG"
    rb"|^recording,fs,lead,duration_s,"
    rb'|^\{\s*"model":[^\n]*\s*"recordings":'
    rb'|^\{\s*"model":.*?"fs":.*?"summary":'
    rb"|^[\w,]*\bengine,[^\n]*\b(latency_us|instructions)\b",  # from `bench`
    re.DOTALL,
)
_ONNX_MARKS = (b"\n\x08leanbeat\x12", b"\n\nwritten_by\x12\x08leanbeat")  # as protobuf has them

# What bundles held before their manifests listed their files.
_UNLISTED = re.compile(
    r"Makefile|main\.c|model\.[ch]|engine\.(c|h|py)"
    r"|(axes|bitmap|check|check_layers|cpu|finish|functions|geometry|layers|lookup|moves|pooling"
    r"|recurrent|set_body|sets|sizes|stage|tiled|vectors(_neon|_portable|_x86)?"
    r"|kernels_(avx2|avx512|dense|integer|lookup|neon|portable|sparse|wide)(_x86)?)\.h"
    r"|(x86-64|aarch64|cortex-m4)/(libmodel\.a|weights\.h|example|stream|[\w-]+\.elf)"
)
_UNLISTED_CHAIN = re.compile(
    r"chain\.(c|h|mk)|stream\.c|front\.[ch]|front_(cut|detect|faults|judge|maths|time|wearer)\.h"
)
_KIT = (kit.KIT, kit.GRAPH, kit.REFERENCE, kit.PLAN, kit.RECORD, kit.RESULTS, "run.py")


def _head(path: Path) -> bytes:
    with path.open("rb") as stream:
        return stream.read(_HEAD_BYTES)


def _document(path: Path) -> dict[str, Any]:
    try:
        found = json.loads(path.read_bytes())
    except (OSError, ValueError, RecursionError):
        return {}
    return found if isinstance(found, dict) else {}


def _digest(path: Path) -> str:
    """The same after git has changed the line ends."""
    return hashlib.sha256(path.read_bytes().replace(b"\r\n", b"\n")).hexdigest()[:16]


def says_it_is_ours(path: Path) -> bool:
    """By what the file holds, whatever lies beside it."""
    if not path.is_file() or not (head := _head(path)):
        return False
    if path.name == REPORT:
        keys = _document(path).keys()
        if (keys >= {"out", "warnings"} and keys & {"card", "runs"}) or keys >= {"paper", "trials"}:
            return True
    if _IN_HEAD.match(head):
        return True
    if head.startswith(b"\x08"):
        with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as whole:
            return any(whole.rfind(mark) > 0 for mark in _ONNX_MARKS)
    return has_signature(path)


def sign_onnx(path: Path) -> None:
    """So that an ONNX file with no card is known as ours too."""
    import onnx

    if not says_it_is_ours(path):
        entry = onnx.StringStringEntryProto(key="written_by", value="leanbeat")
        with path.open("ab") as stream:  # protobuf merges messages that follow each other
            stream.write(onnx.ModelProto(metadata_props=[entry]).SerializeToString())


def is_bundle(folder: Path) -> bool:
    has_weights = (folder / WEIGHTS).is_file() and _head(folder / WEIGHTS).startswith(b"LBAT")
    return has_weights or "packed_for" in _document(folder / MANIFEST)


def is_kit(folder: Path) -> bool:
    return "sparse_layers" in _document(folder / kit.KIT) or (folder / "leanbeat_kit").is_dir()


def list_in_manifest(bundle: Path) -> None:
    """Record the files of a new bundle, so that a later export can tell them from the user's."""
    paths = sorted(p for p in bundle.rglob("*") if p.is_file() and p != bundle / MANIFEST)
    listed = {path.relative_to(bundle).as_posix(): _digest(path) for path in paths}
    manifest = _document(bundle / MANIFEST) | {"files": listed}
    (bundle / MANIFEST).write_text(json.dumps(manifest, indent=1) + "\n")


def bundle_files(folder: Path) -> dict[Path, bool]:
    """Those that were written into the bundle, and for each whether it is still as it was."""
    if not is_bundle(folder):
        return {}
    listed = _document(folder / MANIFEST).get("files")
    found = {}
    for path in filter(Path.is_file, folder.rglob("*")):
        name = path.relative_to(folder).as_posix()
        if name in (MANIFEST, WEIGHTS):
            found[path] = True
        elif isinstance(listed, dict):
            if name in listed:
                found[path] = listed[name] == _digest(path)
        elif _UNLISTED.fullmatch(name) or (
            _UNLISTED_CHAIN.fullmatch(name) and (folder / "front_detect.h").exists()
        ):
            found[path] = True
    return found


def vouched_files(folder: Path) -> set[Path]:
    """Files with no mark of their own, which the folder's manifest, kit or report answers for."""
    found = {path for path, unchanged in bundle_files(folder).items() if unchanged}
    if is_kit(folder):
        found |= {*(folder / name for name in _KIT), *(folder / "leanbeat_kit").glob("*.py")}
    if says_it_is_ours(folder / REPORT):
        report = _document(folder / REPORT)
        listed = str([report.get("files"), report.get("plots")])
        found |= {path for path in folder.glob("*.png") if repr(path.name) in listed}
    return found


def what_would_be_lost(path: Path) -> str | None:
    """What a file of someone else's may hold that cannot be made again."""
    head, ending = _head(path), path.suffix.lower()
    if ending in ANNOTATIONS:
        return "may hold reference annotations"
    if head.lstrip().lower().startswith((b"<!doctype html", b"<html")):
        return None
    is_binary = re.search(rb"[\x00-\x08]", head) is not None
    if (
        is_binary
        or ending in (".hea", ".py")
        or len(re.findall(rb"[\d.]+", head)) >= _LEAST_NUMBERS
    ):
        return "may hold a recording, data or a model"
    return None
