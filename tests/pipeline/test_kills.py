"""SIGKILL at seeded moments: no file is broken, and the same command gives the same result."""

import json
import os
import random
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from torch import nn

from leanbeat.pipeline.outputs.guard import Guard
from leanbeat.pipeline.outputs.workspace import workspace
from leanbeat.train.checkpoint import save_checkpoint

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(sys.platform != "linux", reason="needs SIGKILL and a safe fork"),
]

COMMANDS = {
    "train": "--model convnet --width 0.25 --epochs 2 --data {waves}",
    "prune": "{source} --ratio 0.6 --epochs 2 --data {waves}",
    "shrink": "{source} --max-bytes 4k --max-f1-drop 1 --methods channels --epochs 1"
    " --data {waves}",
    "reproduce": "resnet18 --only improved --data {database}",
}
# Files that hold timings, and how each ends when it is whole.
TIMED = {"report.json": b"}", "report.html": b"</html>", "pareto.png": b"IEND\xaeB`\x82"}


def shown(out):
    files = (path for path in out.rglob("*") if path.is_file())
    return {
        str(path.relative_to(out)): path.read_bytes()
        for path in files
        if not path.is_relative_to(out / ".leanbeat")
    }


def untimed(files):
    """With only that part of a report which does not depend on the clock."""
    for name in TIMED.keys() & files.keys():
        assert files[name].rstrip().endswith(TIMED[name])
    kept = {name: None if name in TIMED else content for name, content in files.items()}
    if "report.json" in files:
        report = json.loads(files["report.json"])
        kept["report.json"] = [report.get(key) for key in ("card", "findings", "verification")]
    return kept


@pytest.fixture(scope="module")
def run():
    command, pipe = [sys.executable, Path(__file__).with_name("kill_at.py")], subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True, bufsize=1) as server:

        def run(folder, arguments, kind=None, count=0):
            folder.mkdir(exist_ok=True)
            print(json.dumps([str(folder), arguments, kind, count]), file=server.stdin)
            return json.loads(server.stdout.readline())

        yield run


@pytest.fixture(scope="module")
def source(learned, wrapped, tmp_path_factory):
    def make():
        convs = [nn.Conv1d(1, 16, 9, 2), nn.ReLU(), nn.Conv1d(16, 16, 9, 2), nn.ReLU()]
        return nn.Sequential(*convs, nn.Flatten(), nn.Linear(160, 4))

    path = tmp_path_factory.mktemp("source") / "source.safetensors"
    save_checkpoint(wrapped(learned(make)), path)
    return path


@pytest.mark.parametrize("command", COMMANDS)
def test_a_killed_command_leaves_whole_files_and_carries_on_to_the_same_result(
    command, run, source, waves_path, database, tmp_path
):
    places = {"source": source, "waves": waves_path, "database": database}
    words = [word.format(**places) for word in COMMANDS[command].split()]
    arguments = [command, *words, "--threads", "1", "--out", "out"]
    status, changes = run(tmp_path, arguments)
    assert status == 0
    expected, rng = untimed(shown(tmp_path / "out")), random.Random(command)

    for kind in ("hidden", "shown"):
        folder, count = tmp_path / kind, rng.randint(changes[kind] // 4 + 1, changes[kind])
        assert run(folder, arguments, kind, count)[0] == -signal.SIGKILL
        left = untimed(shown(folder / "out"))
        assert left == {name: expected.get(name) for name in left}
        assert "report.json" not in left or left == expected

        assert run(folder, arguments)[0] == 0
        assert untimed(shown(folder / "out")) == expected
        assert not list(folder.rglob(".leanbeat"))


@pytest.mark.parametrize("earlier", [False, True])
def test_no_moment_of_publishing_mixes_two_runs_or_blocks_the_next(earlier, tmp_path, monkeypatch):
    names = {"model.safetensors", "model.onnx", "report.json"}
    names |= {f"native/{name}" for name in ("main.c", "manifest.json", "weights.bin")}
    out, moments = tmp_path / "out", []

    def publish(folder, run):
        contents = {
            "model.safetensors": b'........{"__metadata__":{"leanbeat":"{%s' % run,
            "model.onnx": b"\x08\x08\n\x08leanbeat\x12" + run,
            "report.json": b'{"out": "%s", "card": {}, "warnings": []}' % run,
            "native/manifest.json": b'{"packed_for": "%s"}' % run,
        }
        Guard().check_bundle(folder / "native")
        with workspace(folder, Guard()) as work:
            (work.staging / "native").mkdir()
            for name in names:
                (work.staging / name).write_bytes(contents.get(name, run))

    def copying(change):
        def changed(path, *others, **options):
            change(path, *others, **options)
            if Path(path).is_relative_to(out):
                moments.append(shutil.copytree(out, tmp_path / str(len(moments))))

        return changed

    if earlier:
        publish(out, b"old")
    with monkeypatch.context() as patch:
        for name in ("replace", "unlink", "rmdir"):
            patch.setattr(os, name, copying(getattr(os, name)))
        publish(out, b"new")

    assert len(moments) >= len(names)
    for folder in moments:
        left = shown(folder)
        assert len({b"new" in content for content in left.values()}) <= 1
        assert "model.safetensors" in left or not earlier
        assert "native/manifest.json" not in left or "native/weights.bin" in left
        assert "report.json" not in left or left.keys() == names
        publish(folder, b"new")
        assert shown(folder) == shown(out) and not list(folder.rglob(".leanbeat"))
