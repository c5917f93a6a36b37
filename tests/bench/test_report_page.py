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
from leanbeat.ecg.outputs import Classes, Labels, Several, Values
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


def cells(rows):
    return [row.split("\t") for row in rows.all_inner_texts()]


def stored(name):
    return json.loads((ROOT / "results" / f"{name}.json").read_text())


def test_the_page_of_a_run_is_small_and_draws_everything(pruned_run, visit):
    page, report = visit(pruned_run / "report.html"), report_of(pruned_run)
    assert (pruned_run / "report.html").stat().st_size < 300_000
    assert page.locator(".absent").count() == 0
    assert f"{100 * report['results'][-1]['macro_f1']:.2f}%" in page.inner_text(".headlines")
    assert "labelled by the database's cardiologists" in page.inner_text("main")
    assert page.inner_text("pre") == report["command"]
    counts = page.locator(".confusion").nth(1).locator("td.cell").all_inner_texts()
    assert list(map(int, counts)) == np.ravel(report["results"][-1]["confusion"]).tolist()
    drawn = page.locator(".plot:has(.mark, .column, .signal)")
    assert drawn.count() == page.locator(".plot").count() >= 10
    assert page.locator(".plot .heat").count() == 4
    assert "V\na premature or escape beat that starts in the ventricles" in page.inner_text("main")


def test_the_slowest_layers_and_each_class_s_change_are_listed(cli, visit):
    report = stored("main-job")
    times = {"layers": [f"layer{n}" for n in range(10)], "kernels": ["dense"] * 10}
    report["layer_times"] = times | {"time_us": [1, 50, 2, 3, 20, 4, 5, 6, 7, 2]}
    before, after = report["results"][0], report["results"][-1]
    before["per_class"]["S"] |= {"sensitivity": 0.9, "precision": 0.5, "f1": 0.25}
    after["per_class"]["S"] |= {"sensitivity": 0.875, "precision": 0.75, "f1": 0.25}
    after |= {"latency_us": 103, "layers_us": 100}
    assert cli("report", saved("run.json", report)).status == 0
    page = visit(Path("report.html"))
    changes = "90.00 87.50 \N{MINUS SIGN}2.50 50.00 75.00 +25.00 25.00 25.00 0.00"
    assert cells(page.locator(".changes tbody tr"))[1][2:] == changes.split()
    layers = cells(page.locator(".slowest :is(tbody, tfoot) tr"))
    assert layers[0] == ["layer1", "2", "dense", "50.00", "50.0%"] and layers[1][0] == "layer4"
    footer = [["the other 2", "3.00"], ["all layers", "100.00"], ["latency", "103.00"]]
    assert [row[:2] for row in layers[8:]] == footer
    assert "timed in turns with the latency" in words()
    del after["layers_us"]
    assert cli("report", saved("run.json", report)).status == 0
    assert "timed apart from the latency" in words()


@pytest.fixture
def three_runs(cli):
    """Two scored runs of one name, and one without scores."""
    scored, other = stored("main-job"), stored("main-job")
    other["results"] = [scored["results"][0], scored["results"][-1] | {"latency_us": 0.5}]
    other["warnings"] = ["The second run's warning."]
    for folder, report in (("a", scored), ("b", other)):
        Path(folder, "run").mkdir(parents=True)
        saved(f"{folder}/run/report.json", report)
    runs = cli("report", "a/run", "b/run", ROOT / "tests/fixtures/format-1", "--json").json["runs"]
    assert runs == ["a/run", "b/run", "format-1"]
    return Path("report.html"), len(scored["results"])


def test_two_scored_runs_share_a_plot_whose_legend_toggles(three_runs, visit, drag):
    path, engines = three_runs
    page = visit(path)
    plot, legend = page.locator("#trade-off .plot").first, page.locator("#trade-off .toggles")
    marks = plot.locator(".mark")
    colours = marks.evaluate_all("all => all.map(mark => getComputedStyle(mark).color)")
    assert len(colours) == engines + 2 and len(set(colours)) == 2
    assert plot.locator(".front").count() == 1
    assert "format-1 is not plotted: it ran on simulated" in page.inner_text("#trade-off")
    for name, look in (("float32", ".circle"), ("int8", ".diamond"), ("before", ".hollow")):
        assert legend.get_by_role("button", name=name).locator(look).count() == 1

    plot.press("ArrowRight")
    assert re.fullmatch(
        r"b/run: after.*\nmacro-F1, %: .*\nlatency, µs: 0.5", plot.locator(".tip").inner_text()
    )
    page.keyboard.press("Tab")
    page.keyboard.press("Tab")
    page.keyboard.press("Space")  # on the legend's first entry
    assert marks.count() == 2
    legend.get_by_role("button", name="int8").click()
    assert marks.count() == plot.locator(".mark.circle.hollow").count() == 1
    legend.get_by_role("button", name="b/run").click()
    assert plot.text_content() == "Nothing is shown."
    for button in legend.locator("[aria-pressed=false]").element_handles():
        button.click()

    drag(plot, 0.05, 0.3)
    assert marks.count() == 1
    plot.press("Escape")
    assert marks.count() == engines + 2
    page.select_option(".score >> nth=0", "accuracy")
    plot.press("Home")
    accuracy = stored("main-job")["results"][-1]["accuracy"]
    assert f"accuracy, %: {100 * accuracy:.2f}" in plot.locator(".tip").inner_text()


@pytest.mark.slow
def test_a_phone_says_which_run_is_on_screen_and_scrolls_over_plots(three_runs, visit, swipe):
    page = visit(three_runs[0], phone=True)
    assert swipe(page.locator(".plot").first, 0, -120) > 50
    page.press("a[href='#run-2']", "Enter")
    page.locator("#run-2 .confusion").first.evaluate("table => table.scrollIntoView()")
    on_top = page.evaluate("document.elementFromPoint(40, 12).closest('summary').innerText")
    assert on_top.split() == ["b/run", "run", "2", "of", "3", "1", "warning"]
    assert page.evaluate("document.documentElement.scrollWidth") == 390
    assert page.locator("#run-2 .wide[tabindex='0'] .changes").count() == 1


@pytest.mark.slow
def test_folded_runs_are_printed_with_their_warnings_and_plots(three_runs, visit, printed):
    page = visit(three_runs[0], phone=True)
    sheets = printed(page)
    [second] = [sheet for sheet in sheets if "The second run's warning." in sheet]
    assert "b/run run 2 of 3" in second
    assert "layer, from first to last" in " ".join(sheets[sheets.index(second) :])
    assert page.locator("details[open]").count() == 1


@pytest.mark.slow
def test_a_search_shows_its_candidates_its_choice_and_its_budget(cli, visit):
    path = ROOT / "tests/fixtures/shrink-report.json"
    report = json.loads(path.read_text())
    assert cli("report", path).status == 0
    page = visit(Path("report.html"))
    search = page.locator("section", has_text="The search")
    size, candidates = search.locator(".plot").last, report["candidates"]
    assert size.locator(".mark").count() == search.locator("tbody tr").count() == len(candidates)
    assert size.locator(".limit").count() == 2 and report["verdict"] in search.inner_text()
    star, limit = (size.locator(own).first.bounding_box() for own in (".star", ".limit"))
    assert star["x"] + star["width"] / 2 <= limit["x"] + limit["width"]
    search.get_by_role("button", name="misses the budget").click()
    assert size.locator(".mark").count() == sum(not own["misses"] for own in candidates)


def test_each_kind_of_output_is_reported_by_its_own_figures(cli, visit):
    output = Several((Values((1,)), Labels((2,), ("af", "noise")), Classes((2, 3), ("p", "t"))))
    labels = np.array([[1, 1, 0, 0, 0, 1], [3, 0, 1, 1, 1, 0]], np.float32)
    right = np.array([[1, 9, -9, 9, 9, 0, 0, 0, 9], [3, -9, 9, 0, 0, 9, 9, 9, 0]], np.float32)
    wrong = right + np.array([0.5, -20, *[0] * 7], np.float32)
    report = stored("main-job")
    kept = ("model", "engine", "precision", "bytes", "latency_us")
    report["results"] = [
        {key: report["results"][place][key] for key in kept} | output.score(labels, rows)
        for place, rows in ((0, right), (-1, wrong))
    ]
    assert cli("report", saved("several.json", report)).status == 0
    said = words()
    assert "Mean error 0.5 +0.5 was 0 R squared 0.7500 \N{MINUS SIGN}0.2500 was 1.0000" in said
    assert "Output 2 labels" in said and "af 1 100.00 0.00 \N{MINUS SIGN}100.00" in said
    assert "overlap 100.00% 100.00% 0.00" in said and "class samples before" in said
    assert "Accuracy" not in said and "premature" not in said

    assert cli("report", "several.json", ROOT / "results/main-job.json").status == 0
    page = visit(Path("report.html"))
    assert "having no mean error: main-job" in page.inner_text("#trade-off")
    plot = page.locator(".plot").first
    assert plot.locator(".front").get_attribute("d").count("V") == 1  # the lower error is better
    page.select_option(".score >> nth=0", "macro_f1")
    assert "having no macro-F1: several" in page.inner_text("#trade-off")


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
        saved("a&b.json", result(hostile, (1, 0.5), (2, 0.25), (4, 0.75))),
        saved("board.json", result("Cortex-A76", (3, 0.625))),
        ROOT / "tests/fixtures/shrink-report.json",
    ]
    assert cli("report", *files).status == 0
    page = visit(Path("report.html"), phone=True)
    latency = page.locator(".plot").first
    fronts = latency.locator(".front").evaluate_all("all => all.map(f => f.getAttribute('d'))")
    assert len(fronts) == 3 and fronts[0].count("V") == 1  # from 1 to 4 us, and not by 2
    text = page.inner_text("main")
    assert "different test beats" in text and "different machines" in text
    assert page.text_content(".warning") == hostile
    for plot in (latency, page.locator(".run .plot").first):
        plot.locator(".mark, .column").first.scroll_into_view_if_needed()
        plot.locator(".mark, .column").first.hover(force=True)
        assert hostile in plot.locator(".tip").text_content()
    assert page.locator("main :is(img, svg a)").count() == 0
    assert page.evaluate("document.documentElement.scrollWidth") == 390


@pytest.mark.parametrize("folder", RELEASED, ids=lambda folder: folder.name)
def test_runs_of_earlier_releases_open_and_say_what_they_lack(cli, folder):
    assert cli("report", folder).status == 0
    assert "No beats are drawn" in words()
    assert report_of(folder).get("command", "Command not recorded") in words()
    each = 2 if folder.name == "format-4" else 1  # which has its source's weights, and layer times
    assert len(plots("report.html", "histogram")) == len(plots("report.html", "layers")) == each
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
