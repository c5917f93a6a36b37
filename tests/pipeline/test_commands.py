import json
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest

from leanbeat.cli.arguments import COMMANDS
from leanbeat.deploy.graph import Graph
from leanbeat.deploy.tensorrt.target import cuda
from leanbeat.train.checkpoint import fresh, save_checkpoint
from leanbeat.train.recipes import MODELS

PRUNE = "prune --ratio 0.9 "


@pytest.fixture
def troubles(tmp_path, small_path, database):
    shutil.copy(small_path, tmp_path / "small")
    (tmp_path / "cut.safetensors").write_bytes(small_path.read_bytes()[:50_000])
    shutil.copytree(database, tmp_path / "partial", ignore=shutil.ignore_patterns("2*"))
    (tmp_path / "file").write_text("mine")
    (tmp_path / "project").mkdir()
    (tmp_path / "project" / "main.c").write_text("mine")
    (tmp_path / "trained").mkdir()
    shutil.copy(small_path, tmp_path / "trained" / "model.safetensors")


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("prune --ratio 90", "such as 0.9 for 90%"),
        ("prune --ratio -1", "ratio -1 is out of range"),
        ("prune --ratio 1", "ratio 1 is out of range"),
        ("prune --ratio nan", "ratio nan is out of range"),
        ("prune --ratio 0,9", "'0,9' is not a fraction such as 0.9"),
        (PRUNE + "--epochs -1", "'-1' is not a number from 0"),
        (PRUNE + "--model resnet", "unknown model 'resnet'"),
        (PRUNE + "--model file", "file is not a model"),
        (PRUNE + "--model cut.safetensors", "cut.safetensors is truncated"),
        (PRUNE + "--data partial", "incomplete"),
        (PRUNE + "--data nowhere", "--data nowhere does not exist"),
        (PRUNE + "--data project", "holds no MIT-BIH records"),
        (PRUNE + "--out file", "cannot write file"),
        (PRUNE + "--out file/below", "is not a folder"),
        (PRUNE + "--model trained --out trained", "would be lost"),
        (PRUNE + "--model hprnet-published --epochs 1", "use --epochs 0"),
        (PRUNE + "--schedule before-training --epochs 0", "--epochs above 0"),
        ("train --model hprnet-published --out o", "--width 1"),
        ("train --model hprnet --width nan --out o", "width nan is out of range"),
        ("train --model hprnet --fold 5 --out o", "no fold 5"),
        ("train --model spp-net --fold 100 --out o", "no fold 100: use 0 to 99"),
        ("evaluate spp-net --fold 7", "70/30 draw 7' overlap"),
        ("train --model hprnet --denoise db0 --out o", "unknown wavelet"),
        ("train --model spp-net --depth 3 --out o", "does not take the setting 'depth'"),
        ("train --model resnet18 --set plain --out o", "is not NAME=VALUE"),
        ("train --model resnet18 --set plain=2 --out o", "plain cannot be 2"),
        ("train --model mrr --set fusion=mean --out o", "fusion mean is out of range"),
        ("train --model hprnet --task ptb --out o", "unknown task 'ptb'"),
        ("train --model hprnet --task rhythms --out o", "choose another --task or --model"),
        ("train --model hprnet --task incart-aami --protocol inter --out o", "--protocol intra"),
        ("train --model mrr --task tianchi --out o", "no Tianchi records were found"),
        ("classify file --model small", "file holds no rows of numbers"),
        ("reproduce alexnet", "invalid choice"),
        ("train --model hprnet --task cinc2017 --out o", "labels beats, and the task cinc2017"),
        ("reproduce mrr --budget shipped", "mrr has no budget shipped"),
        ("reproduce spp-net --only nothing", "is in no experiment's title"),
        ("reproduce mrr --out file", "cannot write file"),
        ("export small --to native --out project", "is not a bundle"),
        ("export small --to native --out o --prefix a;b", "cannot prefix C symbols"),
        ("export small --to onnx --out project", "it is a folder"),
        ("evaluate small --protocol inter", "overlap the training beats"),
        ("evaluate small --fold 1", "overlap the training beats"),
        ("evaluate hprnet-published", "untrained"),
        ("evaluate small", "MIT-BIH is not on this machine"),
        ("prune --pattern 2:4 --ratio 0.9", "2:4 removes half"),
        ("prune small", "give --ratio"),
        ("quantize", "give a MODEL"),
        ("quantize small --weights file", "--weights goes with --model package.module:factory"),
        ("quantize small --fs 250", "says what it takes and gives"),
        ("quantize small --fold 2", "overlap its training beats"),
        ("quantize hprnet-published --qat", "untrained"),
        ("distill small --student mrr", "cannot be trained on this model's windows"),
        ("distill small --width 9", "width 9.0 is out of range"),
        ("shrink small --max-bytes 64q", "not a size such as 64k"),
        ("shrink small --max-latency 50", "not a time with its unit"),
        ("shrink small --max-f1-drop 2", "one point is 0.01"),
        ("shrink small --methods magic", "unknown method 'magic'"),
        ("shrink small --max-bytes 64k", "MIT-BIH is not on this machine"),
        ("shrink small --max-ram 8k", "give --target cortex-m4 or cortex-m55"),
        ("shrink small --target cortex-m4 --max-latency 1ms", "use --max-instructions"),
        ("shrink small --target cortex-m4 --max-instructions 1ms", "not a count such as 500k"),
        ("bench small --target cortex-m4 --engines openvino", "times nothing"),
        ("shrink hprnet-published", "untrained"),
        ("export small --to native --precision fp16 --out o", "has no float16"),
        ("sweep --over fold=0,1 -- bench small", "give the command to run"),
        ("sweep --over ratio=0.5,x -- prune", "'x' is not a fraction"),
        ("bench small --engines tvm", "unknown engine 'tvm'"),
        ("bench small --csv file/b.csv", "cannot write"),
    ],
)
def test_bad_input_gets_one_line_before_any_work(cli, troubles, tmp_path, command, message):
    before = sorted(tmp_path.rglob("*"))
    outcome = cli(*command.split())
    assert (outcome.status, outcome.out) == (2, "")
    assert message in outcome.err and outcome.err.count("\n") == 1
    assert sorted(tmp_path.rglob("*")) == before


@pytest.mark.skipif(not Path("/proc/self").exists(), reason="needs a folder that root cannot write")
def test_a_read_only_output_folder_is_refused(cli):
    outcome = cli(*PRUNE.split(), "--out", "/proc/leanbeat")
    assert outcome.status == 2 and "cannot write /proc/leanbeat" in outcome.err


def test_every_help_has_an_example_and_none_imports_pytorch():
    script = """
import contextlib, sys
from leanbeat.cli.main import main
for name in sys.argv[1:]:
    with contextlib.suppress(SystemExit):
        main([name, "--help"])
with contextlib.suppress(SystemExit):
    main(["--help"])
main(["models"])
assert "torch" not in sys.modules
"""
    names = [kind.command for kind, *_ in COMMANDS]
    text = subprocess.check_output([sys.executable, "-c", script, *names], text=True)
    assert all(f"example: leanbeat {name}" in text for name in names)
    assert "usage: leanbeat [-h]" in text


@pytest.mark.parametrize(
    ("module", "command", "package"),
    [
        ("ray", "shrink small --ray", "ray"),
        ("ray", "sweep --over ratio=0.5 --ray -- prune", "ray"),
        ("ray", "reproduce spp-net --ray", "ray"),
        ("openvino", "bench small --engines openvino", "openvino"),
        ("cuda.bindings.runtime cuda.cudart", "bench small --device cuda", "cuda-bindings"),
    ],
)
def test_a_missing_package_gets_the_command_that_installs_it(
    cli, small_path, monkeypatch, module, command, package
):
    shutil.copy(small_path, "small")
    for name in module.split():
        monkeypatch.setitem(sys.modules, name, None)
    cuda.runtime.cache_clear()
    outcome = cli(*command.split())
    assert outcome.status == 2 and outcome.err.count("\n") == 1
    assert f"`pip install {package}`" in outcome.err


def test_models_says_which_are_trained(cli):
    listed = {model["name"]: model["trained"] for model in cli("models", "--json").json}
    trained = dict.fromkeys(["hprnet", "resnet18", "pdc-bilstm", "spp-net", "beatnet", "mrr"], True)
    assert listed == trained | dict.fromkeys(["hprnet-published", "stripnet", "convnet"], False)


def test_a_trained_model_remembers_its_settings_and_its_split(cli, database):
    settings = "--width 0.04 --depth 2 --denoise sym8 --protocol inter --epochs 0.5"
    trained = cli(*f"train --model hprnet {settings} --out m --json".split(), "--data", database)
    scores = cli("evaluate", "m", "--data", database, "--json").json
    assert scores["protocol"] == "inter" and scores["beats"] == 22 * 60
    assert scores["confusion"] == trained.json["confusion"]
    assert "records 201" in cli("evaluate", "m", "--data", database).out
    info = cli("info", "m").out
    assert "width 0.04, depth 2" in info and "denoise sym8" in info


def test_a_plain_onnx_export_keeps_dead_taps_and_a_run_trims_them(cli, small_card, database):
    card = replace(small_card, settings=small_card.settings | {"dead_taps": True})
    save_checkpoint(fresh(card), Path("published"))
    exported = cli("export", "published", "--to", "onnx", "--out", "p.onnx", "--data", database)
    pruned = cli(*PRUNE.split(), "--model", "published", "--out", "run", "--data", database)
    assert (
        "UNTRAINED" in exported.out and "UNTRAINED" in pruned.out and "accuracy" not in pruned.out
    )

    def taps(path):
        graph = Graph(Path(path))
        return [graph.array(n.input[1]).shape[2] for n in graph.nodes if n.op_type == "Conv"]

    assert max(taps("p.onnx")[-3:]) == 17 and max(taps("run/model.onnx")[-3:]) == 1


def test_a_bundle_can_be_packed_for_another_cpu(cli, pruned_run, database):
    options = ("--to", "native", "--out", "e", "--kernels", "avx2", "--data", database)
    assert cli("export", pruned_run / "model.int8.onnx", *options).status == 0
    manifest = json.loads(Path("e/manifest.json").read_text())
    kernels = {layer["kernel"] for layer in manifest["layers"]}
    assert manifest["packed_for"] == "avx2" and kernels & {"int_lines", "int_sparse"}


def test_int8_export_gives_the_runs_own_engine(cli, pruned_run, database):
    options = ("--to", "native", "--out", "e", "--precision", "int8", "--data", database)
    assert cli("export", pruned_run, *options, "--json").json["verification"]["passed"]
    assert Path("e/weights.bin").read_bytes() == (pruned_run / "native/weights.bin").read_bytes()


@pytest.mark.parametrize(("width", "share"), [(0.5, 1), (2, 0.5)])
def test_a_wider_network_is_fitted_and_fine_tuned_at_a_lower_rate(cli, database, width, share):
    options = ("--epochs", 0.01, "--data", database, "--json")
    cli("train", "--model", "spp-net", "--width", width, "--out", "m", *options)
    steps = cli("prune", "--model", "m", "--ratio", 0.5, *options).json["card"]["steps"]
    model = MODELS["spp-net"]
    assert [step["recipe"]["learning_rate"] for step in steps if step["step"] == "fit"] == [
        share * recipe.learning_rate for recipe in (model.training, model.fine_tuning)
    ]
