"""Opening a kit from within leanbeat, with leanbeat's errors and none of the kit's own code."""

from __future__ import annotations

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from leanbeat.base.errors import InputError, LeanbeatError
from leanbeat.deploy.tensorrt.target import layers
from leanbeat.deploy.tensorrt.target.build import PORTABLE, turing_limit
from leanbeat.deploy.tensorrt.target.errors import Failure, KitError
from leanbeat.deploy.tensorrt.target.files import KIT, Kit
from leanbeat.deploy.tensorrt.target.machine import TITLES
from leanbeat.deploy.tensorrt.target.plan import read_plan, read_record
from leanbeat.ecg.card import Card


@contextmanager
def own_errors() -> Iterator[None]:
    try:
        yield
    except KitError as error:
        raise (LeanbeatError if isinstance(error, Failure) else InputError)(str(error)) from error


def read_kit(folder: Path) -> Kit:
    with own_errors():
        return Kit(folder)


def check_files(kit: Kit) -> None:
    """That all of them, and the plan if there is one, are whole. It needs no GPU."""
    with own_errors():
        for name in kit.digests:
            kit.read(name)
        if record := read_record(kit):
            read_plan(kit, record)


def card_of(kit: Kit) -> Card | None:
    return Card.from_json(json.dumps(kit.card), kit.folder / KIT) if kit.card else None


def plan_state(kit: Kit) -> dict[str, Any]:
    """Whether an engine was `built`, whether it was `run`, and the record of its `plan`."""
    with own_errors():
        record = read_record(kit)
    state = {"built": bool(record), "run": bool(record and record["verification"]), "plan": record}
    return state | {"turing_limit": turing_limit(kit)}


def plan_notes(state: dict[str, Any]) -> list[str]:
    """What precision the plan really computes in, and which GPUs need another."""
    record, notes = state["plan"], []
    if record and record["layers"]:
        notes.append(layers.describe(record))
    if record and record.get("weight_bytes"):
        sizes = (record[key] / 1e3 for key in ("weight_bytes", "bytes"))
        notes.append(
            "Weights are {:,.0f} of its {:,.0f} kB; the rest is mostly code.".format(*sizes)
        )
    return notes + ([f"{state['turing_limit']}."] if state["turing_limit"] else [])


def describe_state(state: dict[str, Any]) -> str:
    record = state["plan"]
    if record is None:
        return "NOT BUILT, and so NOT RUN"
    built = f"BUILT with {TITLES[record['library']]} {record['version']}"
    if record["portable"]:
        built += f", for GPUs of compute capability {', '.join(PORTABLE)}"
    if state["run"] and record["gpu"]:
        verdict = "and verified" if record["verification"]["passed"] else "but NOT VERIFIED"
        return f"{built}, and RUN {verdict} on {record['gpu']['name']}"
    return f"{built}, but NOT RUN"
