"""Reading text in any usual encoding, and writing files so that nobody meets half of one."""

from __future__ import annotations

import codecs
import os
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import platformdirs

from leanbeat.base.errors import InputError


def cache_folder() -> Path:
    """Where databases, cut beats and compiled kernels are kept between runs."""
    chosen = os.environ.get("LEANBEAT_CACHE")
    return Path(chosen).expanduser() if chosen else platformdirs.user_cache_path("leanbeat")


def check_writable(path: Path, *, folder: bool) -> None:
    """Refuse an output path that cannot be written. Creates nothing."""
    fix = "choose another output path"
    try:
        if path.exists() and path.is_dir() != folder:
            found, wanted = ("a file", "a folder") if folder else ("a folder", "a file")
            raise InputError(f"cannot write {path}: it is {found}, and {wanted} is needed; {fix}")
        home = path.absolute() if folder else path.absolute().parent
        nearest = next(place for place in (home, *home.parents) if os.path.lexists(place))
        if not nearest.is_dir():
            raise InputError(f"cannot write {path}: {nearest} is not a folder; {fix}")
        tempfile.TemporaryFile(dir=nearest).close()
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}; {fix}") from error


def decode(content: bytes, fallback: str = "latin-1") -> str:
    """Text as editors save it: UTF-16 with its byte-order mark, UTF-8, or else `fallback`."""
    utf16 = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        return content.decode("utf-16" if utf16 else "utf-8-sig")
    except UnicodeDecodeError:
        return content.decode(fallback, errors="replace")


def read_text(path: Path, fallback: str = "latin-1") -> str:
    return decode(path.read_bytes(), fallback)


def flush(path: Path) -> None:
    """Put the bytes on disk ahead of a rename, so a power cut leaves the old or the new."""
    with path.open("rb+") as stream:
        os.fsync(stream.fileno())


@contextmanager
def atomic_path(path: Path, scratch: Path | None = None) -> Iterator[Path]:
    """Yield a path to write to, which becomes `path` if the block ends without an error.

    A kill leaves that file behind: beside `path`, or in `scratch`, a folder on the same disk.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = (scratch or path.parent) / f".{uuid.uuid4().hex[:12]}.partial{path.suffix}"
    try:
        yield partial
        flush(partial)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_atomically(path: Path, content: str | bytes) -> None:
    with atomic_path(path) as partial:
        partial.write_bytes(content.encode() if isinstance(content, str) else content)
