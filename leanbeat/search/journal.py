"""What a search has decided and measured so far, so that the same command carries on from there."""

from __future__ import annotations

import contextlib
import json
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from leanbeat.base.errors import InputError
from leanbeat.base.files import write_atomically
from leanbeat.train.checkpoint import Checkpoint, load_checkpoint, save_checkpoint


class Journal:
    def __init__(self, folder: Path, limit_s: float, began: float) -> None:
        """`began` is the monotonic time at which this command did."""
        self.folder, self._limit_s, self._began = folder, limit_s, began
        self._entries: dict[str, Any] = {}
        with contextlib.suppress(OSError, ValueError):
            earlier_s, self._entries = json.loads((folder / "journal.json").read_bytes())
            self._began = time.monotonic() - earlier_s

    @property
    def spent_s(self) -> float:
        return time.monotonic() - self._began

    @property
    def left_s(self) -> float:
        return self._limit_s - self.spent_s

    def once(self, key: str, find: Callable[[], Any]) -> Any:
        """What `find` gave the first time, as JSON holds it."""
        if key not in self._entries:
            self._entries[key] = json.loads(json.dumps(find()))
            write_atomically(
                self.folder / "journal.json", json.dumps([self.spent_s, self._entries])
            )
        return self._entries[key]

    def keep(self, key: str, model: Checkpoint) -> None:
        save_checkpoint(model, self.folder / f"{key}.safetensors")

    def model(self, key: str, source: Checkpoint | None) -> Checkpoint | None:
        """If it was kept. A user's network may be needed to read it."""
        try:
            return load_checkpoint(
                self.folder / f"{key}.safetensors", source.network if source else None
            )
        except (FileNotFoundError, InputError):
            return None
