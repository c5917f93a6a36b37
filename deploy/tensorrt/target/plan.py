"""A plan with its record of versions and GPU: making the two, and opening them again."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from . import layers
from .build import PORTABLE, build_plan, is_portable
from .check import verify
from .cuda import describe_gpu
from .errors import KitError
from .execute import PlanSession
from .files import GRAPH, PLAN, RECORD, Kit, digest, reading, write, write_json
from .library import any_gpu, find_builder, library
from .machine import TITLES, system

RECORD_FORMAT = 1
_GPU, _LAYER = ("name", "compute_capability"), ("name", "type", "precision")
_CHECK = (("passed", bool), ("beats", int), ("error", float), ("agreement", float))


def make_plan(kit: Kit, caches: Path, name: str | None = None) -> dict[str, Any]:
    """Build it, verify it if there is a GPU, and only then write it. Returns its record."""
    gpu, _ = any_gpu()
    builder = find_builder(gpu, name)
    plan = build_plan(kit, builder, gpu, caches)
    log, session = list(builder.build_log), PlanSession(kit, builder, plan) if gpu else None
    verification = session and verify(kit, session)
    record = {
        "format": RECORD_FORMAT,
        "library": builder.name,
        "version": builder.version,
        "system": system(),
        "gpu": gpu,
        "portable": is_portable(builder, gpu["compute_capability"] if gpu else None),
        "bytes": len(plan),
        "weight_bytes": layers.weight_bytes(log),
        "layers": (session and session.layers()) or layers.from_log(log),
        "sha256": {PLAN: digest(plan), GRAPH: kit.digests[GRAPH]},
        "verification": verification,
    }
    write(kit.folder / PLAN, plan)
    write_json(kit.folder / RECORD, record)
    return record


def _fix(kit: Kit) -> str:
    return f"build it on this machine with `python {kit.folder / 'run.py'}`"


def _named(gpu: dict[str, Any]) -> str:
    return f"{gpu['name']} (compute capability {gpu['compute_capability']})"


def read_record(kit: Kit) -> dict[str, Any] | None:
    """None if no plan has been built."""
    if not ((kit.folder / RECORD).is_file() and (kit.folder / PLAN).is_file()):
        return None
    with reading(kit.folder / RECORD, RECORD_FORMAT, _fix(kit)) as record:
        if record["library"] not in TITLES:
            raise ValueError(f"{record['library']!r:.40} is no TensorRT")
        gpu, check = record["gpu"], record["verification"]
        if gpu is None and not record["portable"]:
            raise ValueError("it names no GPU")
        return {
            **record,
            **{key: str(record[key]) for key in ("version", "system")},
            "gpu": gpu and {**gpu, **{key: str(gpu[key]) for key in _GPU}},
            "portable": bool(record["portable"]),
            "bytes": int(record["bytes"]),
            "sha256": {name: str(record["sha256"][name]) for name in (PLAN, GRAPH)},
            "verification": check and {**check, **{key: kind(check[key]) for key, kind in _CHECK}},
            "layers": [{key: str(own[key]) for key in _LAYER} for own in record.get("layers", ())],
        }


def read_plan(kit: Kit, record: dict[str, Any]) -> bytes:
    plan = (kit.folder / PLAN).read_bytes()
    if record["sha256"] != {PLAN: digest(plan), GRAPH: kit.digests[GRAPH]}:
        raise KitError(f"{kit.folder / PLAN} is damaged, or is another model's: {_fix(kit)}")
    return plan


def _misfit(record: dict[str, Any], gpu: dict[str, Any]) -> str | None:
    """What the plan is for, if that is not this machine."""
    here = library(record["library"])
    if record["version"] != here.version:
        return f"{TITLES[here.name]} {record['version']}, and this is {here.version}"
    if record["portable"]:
        fits = is_portable(here, gpu["compute_capability"])
        served = f"compute capabilities {', '.join(PORTABLE)}"
        return None if fits else f"{served}, and this is {_named(gpu)}"
    built, found = f"{_named(record['gpu'])} on {record['system']}", f"{_named(gpu)} on {system()}"
    return None if built == found else f"{built}, and this is {found}"


def open_plan(kit: Kit, always_verify: bool = False) -> tuple[PlanSession, dict[str, Any]]:
    """With its record, whose verification is done now unless it was done on just such a machine."""
    gpu, record, path = describe_gpu(), read_record(kit), kit.folder / PLAN
    if record is None:
        raise KitError(f"{kit.folder} has no plan yet: {_fix(kit)}")
    if misfit := _misfit(record, gpu):
        raise KitError(f"{path} was built for {misfit}: {_fix(kit)}")
    session = PlanSession(kit, library(record["library"]), read_plan(kit, record))
    done = record["gpu"] == gpu and record["verification"] and not always_verify
    return session, record if done else {**record, "verification": verify(kit, session)}
