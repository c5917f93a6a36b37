"""The commands and the code of the README and the docs run, and what their prose names exists.

Each page is followed from top to bottom, in a folder of its own. A new line is run as it stands,
or else fails until it has a place in one of the tables below.
"""

import contextlib
import io
import json
import re
import shutil
import subprocess
import sys
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.signal import resample_poly
from torch.distributed import run as torchrun

import leanbeat
from leanbeat.cli import arguments
from leanbeat.cli.commands import sweep
from leanbeat.cli.main import main
from leanbeat.deploy import artefact
from leanbeat.deploy.native.targets.machine import Machine
from leanbeat.deploy.native.targets.table import TARGETS
from leanbeat.deploy.native.targets.toolchain import Toolchain
from leanbeat.deploy.runners.native import NativeRunner
from leanbeat.deploy.tensorrt.target import script as kit_script
from leanbeat.deploy.tensorrt.target.errors import Absent
from leanbeat.ecg.simulate import simulate_record
from leanbeat.papers import spp_net
from leanbeat.settings.fitting import PAPERS
from tests.pipeline import doc_pages
from tests.pipeline.doc_pages import PAGES, ROOT, leanbeat_arguments

# The lines that are not run as they stand: why, and what is run in their place, if anything.
# `check_names` still sees the whole of each.
_BEATNET = "leanbeat export beatnet --to native --precision int8"
NOT_RUN = {
    "./run pytest": ("it is these tests", None),
    "python kit/run.py": ("needs a GPU", "python kit/run.py --help"),
    "python kit/run.py --check": ("needs a GPU", "python kit/run.py --help"),
    "leanbeat bench runs/pruned --device cuda": ("needs a GPU", None),
    "leanbeat reproduce hprnet --budget full": ("takes days without a GPU", None),
    "leanbeat reproduce hprnet --budget shipped --ray": ("test_reproduce.py runs Ray", None),
    "torchrun --nproc-per-node 4 -m leanbeat train --model hprnet --out runs/hprnet": (
        "starts five interpreters; test_many_processes.py runs torchrun",
        "leanbeat train --model hprnet --out runs/hprnet",
    ),
    "torchrun --nproc-per-node 4 -m leanbeat prune --ratio 0.9": (
        "starts five interpreters; test_many_processes.py runs torchrun",
        "leanbeat prune --ratio 0.9",
    ),
    f"{_BEATNET} --target aarch64 --prefix ecg --out pi": (
        "builds a C library; test_targets.py builds for aarch64",
        f"{_BEATNET} --prefix ecg --out pi",
    ),
    f"{_BEATNET} --target cortex-m4 --prefix ecg --out m4": (
        "test_chain.py makes this slow build, and targets.md another",
        f"{_BEATNET} --prefix ecg --out m4",
    ),
    "arm-none-eabi-gcc -mcpu=cortex-m4 -mthumb -mfloat-abi=hard -mfpu=fpv4-sp-d16 -Iengine "
    "-Iengine/cortex-m4 firmware.c engine/cortex-m4/libmodel.a -T board.ld --specs=nosys.specs": (
        "needs Arm's compiler and a board's linker script; Zig links the C above it",
        None,
    ),
    "aarch64-linux-gnu-gcc -Iengine gateway.c engine/aarch64/libmodel.a": (
        "needs a cross-compiler, and a build for aarch64",
        None,
    ),
}

# What replaces a command's options once they have been read, in a shell or in Python.
SHORTER = {
    "train": {"epochs": 0.02, "width": 0.02},
    "prune": {"epochs": 0.02},
    "quantize": {"epochs": 0.02},
    "distill": {"epochs": 0.02},
    "shrink": {"epochs": 0.02, "methods": ("channels",), "threads": 1},
    "bench": {"seconds": 0},
}
SMALLER = {"mrr": [("folds", 1), ("rounds", 3)], "hprnet": [("depth", 2)]}
QUICK_C = "-O0 -DLB_PORTABLE_ONLY"
# Besides these, a line may run only a program that the page has made. So none can use the network.
PROGRAMS = ("cat", "head", "make", "cc", "qemu-system-arm")
SHOWN = ("", "text", "json")  # blocks of output, and diagrams

MYNETS = """
from torch import nn

def build():
    return nn.Sequential(nn.Conv1d(1, 16, 9, 4), nn.ReLU(), nn.Flatten(), nn.Linear(16 * 14, 4))
"""
# What a block of C leaves to its reader, by the bundle's header that it includes.
_READING = """
#include <stdio.h>
int main(void) {
    static float weights[ECG_WEIGHTS_BYTES / 4 + 1], beat[1 << 16];
    const size_t size = fread(weights, 1, sizeof weights, fopen("weights.bin", "rb"));
    const size_t count = fread(beat, sizeof *beat, 1 << 16, stdin);
"""
AROUND = {
    "model.h": _READING + "STATEMENTS fwrite(logits, 4, ECG_CLASSES, stdout); return !count; }",
    "chain.h": _READING + "STATEMENTS return label(weights, size, beat, count); }",
    "weights.h": """
#include "port.h"
int lb_main(void) {
    static float beat[ECG_LEADS * ECG_SAMPLES], logits[ECG_CLASSES];
    lb_port_read(beat, sizeof beat);
    STATEMENTS
    lb_port_write(logits, sizeof logits);
    return 0;
}""",
}
RECORD, FS_HZ = simulate_record(100, 20), 130
SAMPLES = resample_poly(RECORD.signal_mv, FS_HZ, 360).astype(np.float32)
BEATS = np.random.default_rng(0).standard_normal((1, 1, 128), np.float32)


def shortened(args, as_json):
    changes = dict(SHORTER.get(args.command, {}))
    if args.command == "train":
        changes["set"] = (*args.set, *SMALLER.get(args.model, []))
    elif args.command == "quantize" and not args.qat:
        del changes["epochs"]  # which would imply --qat
    elif args.command == "shrink":
        changes["max_latency"] = args.max_latency and 1e9  # no test judges a time
    elif args.command == "sweep":
        sweep._plan(args)  # reads the options of every run
        changes["over"] = [(option, values[-1:]) for option, values in args.over]
    return replace(args, **changes), as_json


def quietly(*words):
    with contextlib.redirect_stdout(io.StringIO()) as out:
        assert main(list(map(str, words))) == 0
    return out.getvalue()


@pytest.fixture(scope="module")
def network(learned):
    scope = {}
    exec(MYNETS, scope)
    return learned(scope["build"])


@pytest.fixture(scope="module")
def tiny(tmp_path_factory, database):
    """It stands in for the shipped HPRNet. Even `small` would take five times as long."""
    out = tmp_path_factory.mktemp("tiny")
    options = ("--width", 0.25, "--epochs", 12, "--threads", 1, "--data", database)
    quietly("train", "--model", "convnet", *options, "--out", out)
    return out / artefact.CHECKPOINT


@pytest.fixture(scope="module")
def given(tmp_path_factory, database, tiny, network, waves, waves_path):
    """The files that the pages take their reader to have, by the words that name them."""
    folder, pruned = tmp_path_factory.mktemp("given"), tmp_path_factory.mktemp("pruned")
    quietly("prune", tiny, "--ratio", 0.5, "--epochs", 4, "--data", database, "--out", pruned)
    (folder / "mynets.py").write_text(MYNETS)
    torch.save(network.state_dict(), folder / "net.pt")
    torch.onnx.export(network, (torch.zeros(1, 1, 64),), folder / "net.onnx", dynamo=False)
    np.savetxt(folder / "beats.csv", np.c_[waves[0][:, 0], waves[1]], delimiter=",")
    for name in ("strip.csv", "samples.txt"):
        np.savetxt(folder / name, SAMPLES, "%.4f")
    # The firmware's request: the best kernels, and one beat of 128 samples.
    (folder / "input.bin").write_bytes(np.int32([-1, 1, 128]).tobytes() + BEATS.tobytes())
    files = {path.name: (path.name, path) for path in folder.iterdir()}
    files["mynets:"], files["semihosting"] = files.pop("mynets.py"), files.pop("input.bin")
    others = {
        "mitdb": database,
        "runs/pruned": pruned,
        "beats.npz": waves_path,
        "pi.json": ROOT / "results/main-job.json",
        "kit/results.json": ROOT / "results/methods.json",
    }
    return files | {name: (name, path) for name, path in others.items()}


@pytest.fixture(scope="module")
def bundle(tmp_path_factory, database):
    """For blocks of C, with its own sources compiled."""
    out = tmp_path_factory.mktemp("c") / "bundle"
    options = ("--prefix", "ecg", "--kernels", "portable", "--data", database, "--out", out)
    quietly("export", "beatnet", "--to", "native", *options)
    run(["cc", "-std=c99", *QUICK_C.split(), "-c", "model.c", "chain.c"], cwd=out)
    return out


def run(words, stdin=b"", cwd=None):
    if "/" not in words[0] and not shutil.which(words[0]):
        pytest.skip(f"needs {words[0]}")
    done = subprocess.run(words, input=stdin, cwd=cwd, capture_output=True, timeout=300)
    assert done.returncode == 0, done.stderr.decode()
    return done.stdout


class Reader:
    """Does what a page says."""

    def __init__(self, request, cli, given, variables, monkeypatch):
        self.request, self.cli, self.given, self.patch = request, cli, given, monkeypatch
        self.variables = variables

    def supply(self, text):
        for mention, (name, source) in self.given.items():
            if mention in re.sub(r"(--out|>) \S+", "", text) and not Path(name).exists():
                Path(name).parent.mkdir(exist_ok=True)
                (shutil.copytree if source.is_dir() else shutil.copy)(source, name)

    def leanbeat(self, words, stdin):
        self.patch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(stdin)))
        outcome = self.cli(*words)
        assert outcome.status == 0 and outcome.out, outcome.err
        assert "DEMONSTRATION" not in outcome.out and "UNREADABLE" not in outcome.out
        return outcome.out.encode()

    def program(self, words, stdin):
        if (own := leanbeat_arguments(words)) is not None:
            return self.leanbeat(own, stdin)
        script = words[words[0] == "python"]
        made = "/" in script and Path(script).resolve().is_relative_to(Path.cwd())
        assert made or words[0] in PROGRAMS, f"add {words[0]} to PROGRAMS, or the line to NOT_RUN"
        out = run([sys.executable, *words[1:]] if words[0] == "python" else words, stdin)
        assert out or not made
        if "-semihosting-config" in words:
            logits = np.fromfile("output.bin", np.float32)[:-2]
            assert_logits(logits, Path(words[-1]).parents[1], BEATS)
        return out

    def sh(self, block):
        for line in block.lines():
            for command in doc_pages.commands(line):
                check_names(command.words)
            if (line := NOT_RUN[line][1] if line in NOT_RUN else line) is None:
                continue
            self.supply(line)
            out = b""
            for command in doc_pages.commands(line):
                stdin = Path(command.reads).read_bytes() if command.reads else out * command.piped
                out = self.program(command.words, stdin)
                if command.writes:
                    Path(command.writes).write_bytes(out)
            for path in re.findall(r"--(?:out|csv) (\S+)", line):
                assert Path(path).exists()

    def python(self, block):
        self.supply(block.text)
        exec(block.text, self.variables)

    def c(self, block):
        """A paragraph that opens with `int status` is statements, and the rest is declarations."""
        [header] = re.findall(r'#include "(.*?)"', block.text)
        declarations, *statements = re.split(r"\n\n(?=int status)", block.text)
        program = declarations + AROUND[header].replace("STATEMENTS", "".join(statements))
        source = Path("page.c").resolve()
        source.write_text(program + "\n")
        if header == "weights.h":
            return self.firmware(source, Path("engine").resolve())
        bundle = self.request.getfixturevalue("bundle")
        flags = ("-std=c99", "-Wall", "-Wextra", "-Werror", "-I.")
        objects = ("model.o", "chain.o", "-lm", "-o", source.with_suffix(""))
        run(["cc", *flags, source, *objects], cwd=bundle)
        if header == "model.h":
            beats = np.resize(BEATS, (1, *leanbeat.load(bundle).input_shape))
            out = run([str(source.with_suffix(""))], beats.tobytes(), bundle)
            return assert_logits(np.frombuffer(out, np.float32), bundle, beats)
        out = run([str(source.with_suffix(""))], SAMPLES.tobytes(), bundle).decode()
        found = np.array(re.findall(r"(?m)^[NSVF] at (\d+)$", out), int)
        wanted = RECORD.beat_samples * FS_HZ / 360  # which leaves out the record's first beat
        np.testing.assert_allclose(found[found > wanted[0] - 4], wanted, atol=3)

    def firmware(self, source, engine):
        target = TARGETS["cortex-m4"]
        if not shutil.which(target.emulator):
            pytest.skip(f"needs {target.emulator}")
        with_headers = replace(target, flags=(*target.flags, "-I", target.name))
        tools = Toolchain(with_headers, engine, source.parent)
        linked = tools.link_with_port("page", tools.compile(source), f"{target.name}/libmodel.a")
        beats = np.resize(BEATS, (1, *leanbeat.load(engine).input_shape))
        out = Machine(target).run(linked.read_bytes(), beats.tobytes(), 300)
        assert_logits(np.frombuffer(out, np.float32), engine, beats)


def assert_logits(logits, bundle, beats):
    np.testing.assert_allclose(logits, NativeRunner(bundle, 1, "portable")(beats)[0], atol=1e-3)


def no_builder(*arguments):
    raise Absent("test_plans.py builds plans")


@pytest.fixture
def reader(request, cli, given, database, tiny, network, waves, monkeypatch):
    """With the test database for MIT-BIH, `tiny` for the shipped HPRNet, and short fits."""
    parse, shipped, patch = arguments.parse, artefact.shipped_weights, monkeypatch.setattr
    monkeypatch.setenv("LEANBEAT_DATA", str(database))
    monkeypatch.setenv("CFLAGS", QUICK_C)
    patch(arguments, "parse", lambda words: shortened(*parse(words)))
    patch(artefact, "shipped_weights", lambda n: tiny if n == "hprnet" else shipped(n))
    patch(sweep, "_carry_out", lambda words, *_: json.loads(quietly(*words, "--json")))
    patch("leanbeat.bench.compare.peak_memory_bytes", lambda *_: None)  # a process for each engine
    patch("leanbeat.pipeline.kits.make_plan", no_builder)
    recipe = replace(spp_net.BUDGETS["reduced"].recipe, epochs=0.01)
    monkeypatch.setitem(spp_net.BUDGETS, "reduced", spp_net.Budget(recipe, recipe, repeats=1))
    variables = {"beats": BEATS, "network": network, "windows": waves[0], "labels": waves[1]}
    yield Reader(request, cli, given, variables, monkeypatch)
    sys.modules.pop("mynets", None)


def is_measurement(words):
    return " ".join(words).startswith("python -m measure.") and "MODULE" not in words[2]


def check_names(words):
    """All that can be told of a whole command without running it."""
    if words[0] == "torchrun":
        launch = torchrun.parse_args(words[1:])
        assert launch.module
        words = ["python", "-m", launch.training_script, *launch.training_script_args]
    if (own := leanbeat_arguments(words)) is not None:
        arguments.parse(own)
    elif is_measurement(words):
        source = (ROOT / f"{words[2].replace('.', '/')}.py").read_text()
        parts = re.findall(r"(?m)^def (\w+)\(\)", source)
        if "PAPERS" in source:
            parts += [*PAPERS, *re.findall(r'(?m)^    "([\w-]+)": \(', source)]
        assert {word for word in words[3:] if not word[:4].isupper()} <= {
            part.replace("_", "-") for part in parts
        }
    elif words[0] == "pytest":
        assert all((ROOT / word).exists() for word in words[1:] if word.startswith("tests"))
    elif words[0].endswith("-gcc"):
        for name, file in re.findall(r"engine/([\w-]+)/?(\S*)", " ".join(words)):
            assert not file or file in TARGETS[name].files


def has_code(page):
    return any(block.language not in SHOWN for block in doc_pages.blocks(PAGES[page]))


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("page", [page for page in PAGES if has_code(page)])
@pytest.mark.slow
def test_a_page_can_be_followed(page, reader):
    for block in doc_pages.blocks(PAGES[page]):
        try:
            if block.language not in SHOWN:
                assert block.language in ("sh", "python", "c"), "nothing runs this language"
                getattr(reader, block.language)(block)
        except Exception as error:
            error.add_note(f"in the block at {page}:{block.line}\n{block.text}")
            raise


def test_no_block_hides_from_the_tests_and_no_exception_outlives_its_line():
    lines = set()
    for path in PAGES.values():
        assert not re.search(r"(?m)^\s*(```|~~~)", doc_pages.prose(path)), f"{path}: an open fence"
        for block in doc_pages.blocks(path):
            lines.update(block.lines() if block.language == "sh" else ())
            is_code = re.search(r"(?m)^(\$ |leanbeat |\./run |import |#include)", block.text)
            assert not (is_code and block.language in SHOWN), (
                f"{path}:{block.line}: which language?"
            )
    assert NOT_RUN.keys() <= lines


def help_text(parse, *words):
    with contextlib.redirect_stdout(io.StringIO()) as out, pytest.raises(SystemExit):
        parse([*words, "--help"])
    return out.getvalue()


@cache
def options():
    """For each command, its options and their choices, from its help. "" has those of all."""
    names = re.findall(r"(?m)^    (\w+)", help_text(arguments.parse))
    texts = {name: help_text(arguments.parse, name) for name in names}
    texts[""] = "".join([*texts.values(), help_text(kit_script._arguments)])
    found = {name: {} for name in texts}
    for name, text in texts.items():
        for option, choices in re.findall(r"(?m)^  (?:-h, )?(--[\w-]+)(?: \{(.*?)\})?", text):
            found[name].setdefault(option, set()).update(choices.split(","))
    return found


def check_fragment(command, words):
    """Prose leaves out what a command needs, and has capitals for what the reader fills in."""
    for word, value in zip(words, [*words[1:], ""], strict=True):
        if re.match(r"--\w", word):
            choices = options()[command][word]
            is_value = re.match(r"[a-z\d]", value) and "" not in choices
            assert not is_value or set(value.split("|")) <= choices


@pytest.mark.parametrize("page", PAGES)
def test_the_prose_names_real_commands_and_options(page):
    for span in doc_pages.spans(PAGES[page]):
        words = span.removeprefix("./run ").split()
        try:
            if own := leanbeat_arguments(words):
                assert own[0] in options() or own[0].startswith("--")
                words = own
            if words[0] in options():
                check_fragment(words[0], words)
            elif words[0].startswith("--"):
                check_fragment("", words)
            elif words[0] == "pytest" or is_measurement(words):
                check_names(words)
        except Exception as error:
            error.add_note(f"in `{span}`")
            raise


@pytest.mark.parametrize("page", PAGES)
def test_every_link_leads_to_a_file_and_a_heading(page):
    def resolves(link):
        file, _, anchor = link.partition("#")
        target = PAGES[page].parent / file if file else PAGES[page]
        return target.exists() and (not anchor or anchor in doc_pages.anchors(target))

    assert [link for link in doc_pages.links(PAGES[page]) if not resolves(link)] == []
