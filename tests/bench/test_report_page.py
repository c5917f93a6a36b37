import html
import json
import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn

import leanbeat
from leanbeat.bench.changes import changes
from leanbeat.bench.gradcam import telling_layer
from leanbeat.cli.arguments import parse
from leanbeat.ecg.beats import Beats
from leanbeat.ecg.metrics.scores import score
from leanbeat.train.checkpoint import load_checkpoint

ROOT = Path(__file__).parents[2]
RELEASED = sorted((ROOT / "tests/fixtures").glob("format-*"))


def report_of(folder):
    return json.loads((folder / "report.json").read_text())


def saved(name, document):
    Path(name).write_text(json.dumps(document))
    return name


def body(path="report.html"):
    return re.search("<main.*</main>", Path(path).read_text(encoding="utf-8"), re.DOTALL)[0]


def words(path="report.html"):
    return " ".join(html.unescape(re.sub("<[^>]*>", " ", body(path))).split())


def plots(path, kind):
    found = map(json.loads, re.findall("data-plot='([^']*)'", body(path)))
    return [plot for plot in found if plot["kind"] == kind]


def test_a_run_records_its_layers_and_the_labels_that_changed(pruned_run, small_path, splits):
    report, network = (
        report_of(pruned_run),
        load_checkpoint(pruned_run / "model.safetensors").network,
    )
    matrices = {name: p for name, p in network.named_parameters() if p.dim() > 1}
    zeros = {name.removesuffix(".weight"): int((p == 0).sum()) for name, p in matrices.items()}
    assert (
        dict(zip(report["sparsity"]["layers"], report["sparsity"]["zeros"], strict=True)) == zeros
    )
    assert zeros.keys() <= set(report["layer_times"]["layers"])
    before, after = report["histograms"].values()
    assert (before["zeros"], after["zeros"]) == (0, sum(zeros.values()))
    assert sum(after["counts"]) == pytest.approx(after["weights"] - after["zeros"], rel=0.005)

    models = (small_path, pruned_run / "native")
    old, new = (leanbeat.load(model)(splits.test.windows).argmax(axis=1) for model in models)
    changed = report["changed"]
    assert changed["changed"] == np.sum(old != new)
    gained = np.sum(new == splits.test.labels) - np.sum(old == splits.test.labels)
    assert changed["now_right"] - changed["now_wrong"] == gained


def test_the_page_of_a_run_draws_everything_and_zooms(pruned_run, visit, drag):
    page, report = visit(pruned_run / "report.html"), report_of(pruned_run)
    assert page.locator(".absent").count() == 0
    assert f"{100 * report['results'][-1]['macro_f1']:.2f}%" in page.inner_text(".headlines")
    assert "labelled by the database's cardiologists" in page.inner_text("main")
    assert page.inner_text("pre") == report["command"]
    counts = page.locator(".confusion").nth(1).locator("td.cell").all_inner_texts()
    assert list(map(int, counts)) == np.ravel(report["results"][-1]["confusion"]).tolist()
    assert page.locator(".plot:has(.trace)").count() == page.locator(".plot").count() >= 10
    assert page.locator(".plot .heatmaplayer image").count() == 4

    plot, span = (
        page.locator(".plot").first,
        "p => p.layout.xaxis.range[1] - p.layout.xaxis.range[0]",
    )
    whole = plot.evaluate(span)
    drag(plot, 0.25, 0.75)
    assert plot.evaluate(span) == pytest.approx(whole / 2, rel=0.05)
    page.select_option(".score", "accuracy")
    scores = [100 * row["accuracy"] for row in report["results"]]
    assert plot.evaluate("p => p.data.at(-1).y") == pytest.approx(scores)


def test_the_command_draws_the_same_beats_as_the_run_did(cli, pruned_run, database, splits):
    run = Path(shutil.copytree(pruned_run, "run"))
    report = cli("report", run, run / "report.json", "--data", database, "--json").json
    assert report == {"out": "report.html", "runs": ["run"], "warnings": []}
    explained = [plot for plot in plots("report.html", "beat") if "heat" in plot]
    assert explained == plots(run / "report.html", "beat")[:4]

    example = {"index": 7, "before": "N", "after": "V"}
    edited = report_of(run)
    edited["changed"] |= {"changed": 1, "examples": [example]}
    assert cli("report", saved("edited.json", edited), "--data", database).status == 0
    [plot] = plots("report.html", "beat")
    assert np.corrcoef(plot["signal"], splits.test.windows[7, 0])[0, 1] > 0.9999
    assert "No Grad-CAM: there is no model.safetensors" in words()


def test_runs_are_compared_only_where_they_can_be_and_names_stay_text(
    cli, pruned_run, hostile, visit
):
    def result(cpu, *figures):
        base = report_of(pruned_run)["results"][-1] | {"model": hostile, "notices": [hostile]}
        base["per_class"] = {hostile + name: own for name, own in base["per_class"].items()}
        layers = [{"name": hostile, "kernel": hostile, "time_us": 1}]
        base["profile"] = {"layers": layers}
        rows = [base | {"latency_us": us, "macro_f1": f1} for us, f1 in figures]
        said = {"notes": [hostile], "warnings": [hostile]}
        return {"hardware": {"cpu": cpu}, "method": {"threads": 1}, "results": rows, **said}

    files = [
        saved("a&b.json", result(hostile, (10, 0.5), (20, 0.25), (40, 0.75))),
        saved("board.json", result("Cortex-A76", (30, 0.625))),
        ROOT / "results/shrink.json",
    ]
    assert cli("report", *files).status == 0
    page = visit(Path("report.html"), width=390)
    latency = page.locator(".plot").first
    fronts = latency.evaluate("p => p.data.slice(0, 2).map(line => [...new Set(line.x)])")
    assert fronts == [[10, 40], [30]]
    text = page.inner_text("main")
    assert "different test beats" in text and "different machines" in text
    assert page.text_content(".warning") == hostile
    for plot in (latency, page.locator(".run .plot").first):
        plot.locator(".point").first.hover(force=True)
        assert hostile in plot.locator(".hovertext").text_content()
    assert page.locator("main :is(img, svg a)").count() == 0

    page.click("a[href='#run-3']")
    page.wait_for_selector("#run-3 .plot .point")
    assert "Chosen: " in page.inner_text("#run-3")
    assert page.evaluate("document.documentElement.scrollWidth") == 390


@pytest.mark.parametrize("folder", RELEASED, ids=lambda folder: folder.name)
def test_runs_of_earlier_releases_open_and_say_what_they_lack(cli, folder):
    assert cli("report", folder).status == 0
    assert "No beats are drawn" in words() and "Command not recorded" in words()
    assert len(plots("report.html", "histogram")) == len(plots("report.html", "layers")) == 1
    if report_of(folder)["data"] == "simulated":
        assert (
            "Accuracy \N{EN DASH} not measured" in words()
            and "Simulated signals give no" in words()
        )
        assert "accuracy %" not in words() and not plots("report.html", "front")


def test_beats_are_not_drawn_from_other_data_or_explained_by_another_model(
    cli, pruned_run, small_path, database, waves_path
):
    run = Path(shutil.copytree(pruned_run, "run"))
    shutil.copy(small_path, run / "model.safetensors")
    for data, said in (
        ((), "MIT-BIH is not on this machine"),
        (("--data", waves_path), "No beats are drawn"),
        (("--data", database), "model.safetensors is of another run"),
    ):
        [warning] = cli("report", run, *data, "--json").json["warnings"]
        assert said in warning and said in words()
        assert not any("heat" in plot for plot in plots("report.html", "beat"))


def test_an_untrained_model_has_weights_and_no_scores(cli, database):
    options = ("--width", 0.03, "--depth", 2, "--epochs", 0, "--data", database)
    assert cli("train", "--model", "hprnet", *options, "--out", "fresh").status == 0
    assert cli("report", "fresh").status == 0
    assert "UNTRAINED" in words() and "Accuracy \N{EN DASH} not measured" in words()
    assert len(plots("report.html", "histogram")) == 1


def test_with_several_labels_a_change_is_of_the_whole_set(cli, pruned_run):
    truth, before, after = np.array(
        [[[1, 0], [1, 1], [0, 1]], [[1, 0], [1, 0], [0, 1]], [[1, 0], [1, 1], [0, 0]]], bool
    )
    found = changes(Beats(np.zeros((3, 1, 4)), truth, *np.zeros((2, 3)), ("a", "b")), before, after)
    assert [tuple(own.values()) for own in found["examples"]] == [
        (1, "a", "a + b"),
        (2, "b", "none"),
    ]
    assert (found["now_right"], found["now_wrong"]) == (1, 1)
    report = report_of(pruned_run)
    rows = [report["results"][-1] | score(truth, after, ("a", "b"))]
    result = {"hardware": report["hardware"], "method": report["method"], "results": rows}
    assert cli("report", saved("strips.json", result)).status == 0
    assert "TN FP FN TP Se % +P % F1 % a 1 0 0 2 100.00 100.00 100.00 b 1 0 1 1 50.00" in words()


def test_grad_cam_takes_a_late_layer_that_is_long_enough_and_sees_the_lead():
    class WithContext(nn.Module):
        def __init__(self):
            super().__init__()
            self.beat = nn.Sequential(*(nn.Conv1d(1, 1, 2, 2) for _ in range(3)))
            self.context = nn.Conv1d(3, 1, 1)

        def forward(self, x):
            return torch.cat([self.beat(x[:, :1]), self.context(x[:, 1:])], dim=2).mean(dim=2)

    torch.manual_seed(0)
    assert telling_layer(WithContext(), np.ones((4, 64), np.float32), leads=1) == "beat.1"


@pytest.mark.parametrize(
    "line",
    [
        "prune --ratio 0.9 --keep-float stem,head --float16 --out 'my runs' --shape 2,64",
        "shrink own.py:make --max-bytes 64k --max-latency 1.5ms --time-limit 2m --ray",
        "quantize hprnet --qat --epochs 0 --json",
        "distill hprnet --student convnet --width 0.5",
    ],
)
def test_the_recorded_command_asks_for_the_same(line):
    settings, _ = parse(shlex.split(line))
    assert parse(shlex.split(settings.command_line())[1:]) == (settings, False)


def test_bad_input_is_named_and_leaves_the_earlier_page(cli, pruned_run):
    Path("report.html").write_text("earlier")
    Path("sweep/fold=0").mkdir(parents=True)
    report = report_of(pruned_run)
    saved("sweep/fold=0/report.json", report)
    for arguments, said in (
        (["nowhere"], "nowhere does not exist"),
        (["sweep"], f"try {Path('sweep/fold=0')}"),
        ([pruned_run / "model.onnx"], "is no result file"),
        ([saved("other.json", {"a": 1})], "holds no benchmark results"),
        ([saved("a.json", report | {"card": 3})], "is damaged"),
        ([saved("b.json", report | {"sparsity": {"layers": ["stem"]}})], "b are damaged"),
        ([saved("c.json", report | {"changed": {"changed": 1}})], "c are damaged"),
        ([pruned_run, "--out", "other.json"], "end its name with .html"),
        ([pruned_run, "--data", "nowhere"], "--data nowhere does not exist"),
    ):
        outcome = cli("report", *arguments)
        assert outcome.status == 2 and said in outcome.err.splitlines()[-1]
    assert Path("report.html").read_text() == "earlier"
