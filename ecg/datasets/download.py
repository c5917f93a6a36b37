"""Fetching a PhysioNet database, file by file, against its published checksums."""

from __future__ import annotations

import hashlib
import re
import threading
from collections.abc import Sequence
from concurrent.futures import Future
from pathlib import Path

import requests

from leanbeat.base.errors import LeanbeatError, Unreachable
from leanbeat.base.files import atomic_path, decode, write_atomically
from leanbeat.base.progress import Progress, silent, tracked

CHECKSUMS = "SHA256SUMS.txt"
FIRST_ANSWER_S = 6.0
STALL_S = 60.0


def sha256(path: Path) -> str:
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def read_checksums(listing: bytes) -> dict[str, str]:
    """File name to digest, from the output of sha256sum."""
    pairs = re.findall(r"([0-9a-fA-F]{64})[ \t]+\*?(\S+)", decode(listing))
    return {name: digest.lower() for digest, name in pairs}


def _first_answer(url: str) -> bytes:
    """Fetch `url` within a deadline. A socket timeout would not bound the name lookup."""
    answer: Future[requests.Response] = Future()

    def ask() -> None:
        try:
            answer.set_result(requests.get(url, timeout=FIRST_ANSWER_S))
        except requests.RequestException as error:
            answer.set_exception(error)

    threading.Thread(target=ask, daemon=True).start()
    try:
        response = answer.result(FIRST_ANSWER_S)
    except (TimeoutError, requests.RequestException) as error:
        raise Unreachable(f"{url} cannot be reached") from error
    if not response.ok:
        raise Unreachable(f"{url} answers with status {response.status_code}")
    return response.content


def download(url: str, names: Sequence[str], folder: Path, progress: Progress = silent) -> None:
    """Fetch the `names` that `folder` lacks, so that a broken download carries on."""
    listing = _first_answer(f"{url}/{CHECKSUMS}")
    digests = read_checksums(listing)
    if not digests.keys() >= set(names):  # a sign-in page of a guest network, say
        raise Unreachable(f"{url} does not serve the database's checksums")
    write_atomically(folder / CHECKSUMS, listing)
    with requests.Session() as session:
        for name in tracked(names, "downloading", progress):
            if not (folder / name).is_file() or sha256(folder / name) != digests[name]:
                _fetch(session, f"{url}/{name}", folder / name, digests[name])


def _fetch(session: requests.Session, url: str, path: Path, digest: str) -> None:
    again = "run the command again to carry on from there"
    try:
        with session.get(url, stream=True, timeout=STALL_S) as response, atomic_path(path) as part:
            response.raise_for_status()
            with part.open("wb") as stream:
                stream.writelines(response.iter_content(1 << 16))
            if sha256(part) != digest:
                raise LeanbeatError(f"{url} arrived with the wrong checksum: {again}")
    except requests.RequestException as error:
        raise LeanbeatError(f"the download broke off at {url}: {again}") from error
