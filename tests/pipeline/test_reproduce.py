"""Each study from end to end, on the test database and a budget of a few steps."""

import importlib
import json
from dataclasses import fields, replace
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import ranksums

from leanbeat.bench.compare import Method
from leanbeat.ecg.datasets import mitdb
from leanbeat.papers import dealings, hprnet, lab, new_patients
from leanbeat.pipeline.data.source import Source
from leanbeat.train.recipes import MODELS, TrainingRecipe

ROOT = Path(__file__).parents[2]
TINY = {
    "hprnet": {"width": 0.02},
    "resnet18": {"settings": {"width": 0.2}, "plain_width": 0.02},
    "spp-net": {"repeats": 2},
    "mrr": {"settings": {"width": 0.02, "folds": 1, "rounds": 2}},
    "comparison": {"models": {"resnet18": (0.2, 1e-3), "spp-net": (1.0, 1e-3)}},
}


def shortened(value):
    if isinstance(value, dict):
        return {key: shortened(inner) for key, inner in value.items()}
    if isinstance(value, new_patients.Recipes):
        return new_patients.Recipes(*map(shortened, vars(value).values()))
    if isinstance(value, TrainingRecipe):
        counts = dict.fromkeys(value.oversample_to, 300)
        return replace(value, epochs=0.01, batch_size=16, oversample_to=counts)
    return value


def stored(paper):
    return json.loads((ROOT / "results" / "papers" / f"{paper}.json").read_text())


@pytest.fixture
def reproduce(cli, database, monkeypatch):
    monkeypatch.setattr("leanbeat.papers.costs.TIMING", Method(1, 0, False))

    def run(paper, *options, budget="reduced"):
        module = importlib.import_module(f"leanbeat.papers.{paper.replace('-', '_')}")
        old = module.BUDGETS[budget]
        changes = {field.name: shortened(getattr(old, field.name)) for field in fields(old)}
        monkeypatch.setitem(module.BUDGETS, budget, replace(old, **changes | TINY.get(paper, {})))
        return cli("reproduce", paper, "--budget", budget, "--data", database, *options)

    return run


@pytest.mark.slow
@pytest.mark.parametrize("paper", ["resnet18", "pdc-bilstm", "spp-net", "mrr"])
def test_the_papers_own_settings_run_every_experiment_that_has_a_stored_result(reproduce, paper):
    report = reproduce(paper, "--json", budget="full").json
    found, wanted = (
        sorted(json.dumps([f["experiment"], f["paper"]]) for f in own["findings"])
        for own in (report, stored(paper))
    )
    assert found == wanted
    findings = {found["experiment"]: found for found in report["findings"]}
    if paper == "mrr":
        assert "not comparable" in findings["whole ensemble"]["protocol"]
        assert all(f["measured"] == f["paper"] for f in report["findings"][-2:])  # the counts
    if paper == "spp-net":
        free, fixed = (
            [report["trials"][name]["scores"]["accuracy"] for name in findings[title]["trials"]]
            for title in ("any length", "300 samples, no pyramid")
        )
        assert findings["300 samples, no pyramid"]["measured"] == pytest.approx(
            {"accuracy": sum(fixed) / 2, "p_value": ranksums(free, fixed).pvalue}
        )


@pytest.mark.slow
def test_hprnets_study_draws_its_plots_and_marks_incart_as_not_measured(reproduce, monkeypatch):
    monkeypatch.setattr(hprnet, "FOLDS", 2)
    monkeypatch.setattr(hprnet, "_RATIOS", hprnet._RATIOS[:1])
    monkeypatch.setattr(hprnet, "_DEPTHS", {3: hprnet._DEPTHS[3]})
    monkeypatch.setattr(hprnet, "_LEVELS", {key: hprnet._LEVELS[key] for key in (None, "both")})
    assert "not measured" in reproduce("hprnet", "--out", "study").out
    report = json.loads(Path("study/report.json").read_text())
    unmeasured = [f["experiment"] for f in report["findings"] if not f["trials"]]
    assert unmeasured == ["INCART, normal or not", "INCART, three classes"]
    for name in ("confusion.png", "grad-cam.png", "weights.png"):
        assert Path("study", name).read_bytes().startswith(b"\x89PNG")


def test_the_counts_after_pruning_are_those_of_tables_9_and_10():
    printed = [(4, level, figures[2]) for level, figures in hprnet._LEVELS.items()]
    printed += [(depth, "both", figures[1]) for depth, figures in hprnet._DEPTHS.items()]
    for depth, level, parameters in printed:
        # The paper's stem and head lose 7,875 weights alone, and 7,863 beside the blocks.
        assert hprnet.published_parameters(depth, level) == parameters + 12 * (level == "network")


@pytest.mark.slow
def test_the_comparison_sizes_and_times_every_model(reproduce):
    dense, pruned, _, spp = (
        f["measured"] for f in reproduce("comparison", "--json").json["findings"]
    )
    assert pruned["nonzero_parameters"] < 0.15 * dense["parameters"]
    assert pruned["bytes"] < 0.25 * dense["bytes"] and pruned["mflops"] == dense["mflops"]
    assert pruned["native_us"] > 0 and spp["native_us"] > 0 and spp["onnxruntime_us"] > 0


def test_a_stopped_study_carries_on_to_the_same_findings(reproduce, monkeypatch):
    fitted, some = [], ("--only", "improved", "--only", "plain", "--json")

    def fit(start, *arguments, real=lab.fit):
        fitted.append(start.card.settings.get("plain", False))
        if fitted == [False, True]:
            raise KeyboardInterrupt
        return real(start, *arguments)

    monkeypatch.setattr(lab, "fit", fit)
    assert reproduce("resnet18", *some).status == 130
    resumed = reproduce("resnet18", *some).json
    assert fitted == [False, True, True, False]
    assert resumed["findings"] == reproduce("resnet18", *some, "--out", "new").json["findings"]


@pytest.mark.slow
def test_trials_on_ray_give_the_same_findings(reproduce):
    pytest.importorskip("ray")
    options = ("--only", "any length", "--threads", 1, "--json")
    alone, on_ray = (
        reproduce("spp-net", *options, *more).json for more in ([], ["--ray", "--out=r"])
    )
    assert on_ray["findings"] == alone["findings"] and len(list(Path("r/trials").iterdir())) == 2


def test_each_control_leaks_as_it_says_and_its_model_is_marked(reproduce, cli, database):
    source, entry = Source(database, may_simulate=False), MODELS["resnet18"]
    stopped, by_record, at_random = (
        dealings.DEALINGS[name](source, entry.card(), entry.recipe) for name in dealings.FLATTERING
    )
    assert stopped.validation is stopped.test
    assert set(by_record.test.records) == set(mitdb.DS2)
    assert (by_record.test.samples % by_record.test.slice_samples).any()  # overlapping slices
    assert len(set(at_random.test.records) & set(at_random.train.records)) > 40

    report = reproduce("resnet18", "--only", "on the test set", "--json").json
    [found], [trial] = report["findings"], report["trials"].values()
    assert found["protocol"].startswith("CONTROL")
    confusion = np.array(trial["scores"]["confusion"])
    wrong = confusion.sum(axis=0) + confusion.sum(axis=1) - 2 * confusion.diagonal()
    averaged = np.mean(1 - wrong / confusion.sum())
    assert found["measured"]["averaged_accuracy"] == pytest.approx(averaged)
    model = Path(report["out"], trial["folder"], "model.safetensors")
    assert "CONTROL" in cli("evaluate", model, "--data", database).out


def test_a_study_never_runs_on_simulated_beats(cli):
    outcome = cli("reproduce", "spp-net")
    assert outcome.status == 2 and "MIT-BIH is not on this machine" in outcome.err
