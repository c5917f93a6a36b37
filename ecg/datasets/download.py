"""Fetching a PhysioNet database, file by file, against its published checksums."""

from __future__ import annotations

import hashlib
import re
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from functools import partial
from pathlib import Path
from typing import TypeVar

import requests

from leanbeat.base.errors import LeanbeatError, Unreachable
from leanbeat.base.files import atomic_path, decode, write_atomically
from leanbeat.base.progress import Progress, silent, tracked

CHECKSUMS = "SHA256SUMS.txt"
FIRST_ANSWER_S = 6.0
STALL_S = 60.0
TRIES = 3
_AGAIN = "run the command again to carry on from there"
PAUSE_S = 1.0  # after a server has said that it is busy

T = TypeVar("T")


def sha256(path: Path) -> str:
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def read_checksums(listing: bytes) -> dict[str, str]:
    """File name to digest, from the output of sha256sum."""
    pairs = re.findall(r"([0-9a-fA-F]{64})[ \t]+\*?(\S+)", decode(listing))
    return {name: digest.lower() for digest, name in pairs}


def _status(error: requests.HTTPError) -> int:
    return 0 if error.response is None else error.response.status_code


def _retried(ask: Callable[[], T]) -> T:
    for _ in range(TRIES - 1):
        try:
            return ask()
        except requests.HTTPError as error:
            if _status(error) < 500 and _status(error) not in (408, 429):
                raise
            time.sleep(PAUSE_S)
        except (TimeoutError, requests.RequestException, LeanbeatError):
            continue
    return ask()


def _within(url: str, deadline_s: float) -> bytes:
    """A socket timeout alone would not bound the name lookup."""
    answer: Future[requests.Response] = Future()

    def ask() -> None:
        try:
            answer.set_result(requests.get(url, timeout=deadline_s))
        except requests.RequestException as error:
            answer.set_exception(error)

    threading.Thread(target=ask, daemon=True).start()
    response = answer.result(deadline_s)
    response.raise_for_status()
    return response.content


def _first_answer(url: str, progress: Progress) -> bytes:
    """Each try waits longer than the one before."""
    tries, began = iter(range(1, TRIES + 1)), time.monotonic()

    def ask() -> bytes:
        number = next(tries)
        if time.monotonic() - began >= FIRST_ANSWER_S:
            progress("asking the server again", number, TRIES)
        return _within(url, FIRST_ANSWER_S * number)

    try:
        return _retried(ask)
    except requests.HTTPError as error:
        raise Unreachable(f"{url} answers with status {_status(error)}") from error
    except (TimeoutError, requests.RequestException) as error:
        raise Unreachable(f"{url} cannot be reached") from error


def download(url: str, names: Sequence[str], folder: Path, progress: Progress = silent) -> None:
    """Fetch the `names` that `folder` lacks, so that a broken download carries on."""
    listing = _first_answer(f"{url}/{CHECKSUMS}", progress)
    digests = read_checksums(listing)
    if not digests.keys() >= set(names):  # a sign-in page of a guest network, say
        raise Unreachable(f"{url} does not serve the database's checksums")
    write_atomically(folder / CHECKSUMS, listing)
    with requests.Session() as session:
        for name in tracked(names, "downloading", progress):
            if not (folder / name).is_file() or sha256(folder / name) != digests[name]:
                try:
                    _retried(
                        partial(_fetch, session, f"{url}/{name}", folder / name, digests[name])
                    )
                except requests.RequestException as error:
                    raise LeanbeatError(
                        f"the download broke off at {url}/{name}: {_AGAIN}"
                    ) from error


def _fetch(session: requests.Session, url: str, path: Path, digest: str) -> None:
    with session.get(url, stream=True, timeout=STALL_S) as response, atomic_path(path) as part:
        response.raise_for_status()
        with part.open("wb") as stream:
            stream.writelines(response.iter_content(1 << 16))
        if sha256(part) != digest:
            raise LeanbeatError(f"{url} arrived with the wrong checksum: {_AGAIN}")
