import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imread
from torch import nn

import leanbeat
from leanbeat.cli.commands.shrink import show
from leanbeat.ecg.metrics.scores import score
from leanbeat.pipeline.data.source import Source
from leanbeat.search import designs
from leanbeat.search.budget import Budget, on_front
from leanbeat.train.checkpoint import save_checkpoint


def row(missed=(0, 0), size=100, latency_us=10):
    """Of 10,000 normal beats and 20 rare ones, so many are missed."""
    truth = np.repeat([0, 1], (10_000, 20))
    called = truth.copy()
    called[: missed[0]], called[10_000 : 10_000 + missed[1]] = 1, 0
    costs = {"bytes": size, "latency_us": latency_us, "verified": True, "engine": "native"}
    return score(truth, called, ("N", "F")) | costs


def test_a_lost_class_is_refused_though_accuracy_hides_it():
    budget, lost = Budget(max_f1_drop=1), row((0, 3))
    assert lost["accuracy"] > 0.999 and not budget.misses(row((0, 2)), row())
    assert [miss.text for miss in budget.misses(lost, row())] == [
        "sensitivity to F falls 15.00 points"
    ]


def test_the_choice_is_the_most_accurate_that_fits_or_else_the_closest():
    rows = [row(size=900), row((1, 0), 500), row((2, 0), 100), row((40, 0), 10), row((3, 0), 200)]
    loose = {"max_f1_drop": 0.04}
    assert Budget(600, **loose).best(rows, row()) is rows[1]
    assert Budget(**loose).best(rows, row()) is rows[2]
    assert Budget(90, **loose).best(rows, row()) is rows[2] and Budget(90).misses(rows[2], row())
    assert [on_front(own, rows) for own in rows] == [True, True, True, True, False]


@pytest.fixture(scope="module")
def source(learned, wrapped, tmp_path_factory):
    def make():
        convs = [nn.Conv1d(1, 32, 9, 2), nn.ReLU(), nn.Conv1d(32, 64, 9, 2), nn.ReLU()]
        return nn.Sequential(*convs, nn.Flatten(), nn.Linear(640, 4))

    path = tmp_path_factory.mktemp("source") / "source.safetensors"
    save_checkpoint(wrapped(learned(make)), path)
    return path


@pytest.fixture(scope="module")
def options(waves_path):
    limits = {"max_bytes": "12k", "max_f1_drop": 0.03, "methods": "channels,sparse,blocks,student"}
    return limits | {"data": waves_path, "epochs": 8, "threads": 1}


@pytest.fixture(scope="module")
def found(source, options, tmp_path_factory):
    return leanbeat.shrink(source, **options, out=tmp_path_factory.mktemp("shrunk"))


def outcomes(report):
    return [(c["name"], c["bytes"], c["macro_f1"], c["chosen"]) for c in report["candidates"]]


def test_the_engine_that_is_written_is_the_one_that_was_chosen(cli, found):
    [chosen] = [candidate for candidate in found["candidates"] if candidate["chosen"]]
    assert found["fits"] and found["candidates"][0]["misses"] and not chosen["misses"]
    assert Path(found["out"], "native/weights.bin").stat().st_size == chosen["bytes"] <= 12_000
    assert {c["name"].split()[0] for c in found["candidates"]} >= {"channels", "sparse", "student,"}
    assert found["results"][-1]["macro_f1"] > 0.95 and chosen["beats"] == 40
    assert imread(Path(found["out"], "pareto.png")).std() > 0.05


def test_a_method_that_cannot_come_near_the_budget_is_skipped_and_named(cli, source, options):
    found = leanbeat.shrink(source, **options | {"max_bytes": "3k", "methods": "channels,blocks"})
    assert "over the limits" in found["skipped"]["blocks"]  # they cannot take the wide head


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("qemu-system-arm"), reason="needs qemu-system-arm")
def test_the_library_that_is_written_keeps_to_a_microcontrollers_limits(cli, source, waves_path):
    limits = ("--target", "cortex-m4", "--max-instructions", "200k", "--max-ram", "4k")
    how = ("--methods", "channels,sparse", "--epochs", 8, "--max-f1-drop", 0.05, "--threads", 1)
    report = cli("shrink", source, *limits, *how, "--data", waves_path, "--json").json
    [chosen] = [candidate for candidate in report["candidates"] if candidate["chosen"]]
    built = report["target"]
    assert report["fits"] and "instructions is over" in str(report["candidates"][0]["misses"])
    assert built["instructions"] == pytest.approx(chosen["instructions"], rel=0.01)
    assert built["instructions"] <= 200_000 and built["ram_bytes"] == chosen["ram_bytes"] <= 4000
    assert built["flash_bytes"] == chosen["flash_bytes"]
    assert report["skipped"]["sparse"] == "zeros save no RAM"
    assert Path(report["out"], "native/cortex-m4/libmodel.a").exists()
    assert f"{chosen['instructions']:,}" in show(report)


def test_a_stopped_search_carries_on_to_the_same_choice_whatever_the_test_beats(
    cli, source, options, found, monkeypatch
):
    fits, fitted, splits = [], designs.fitted, Source.splits

    def stop_at_the_second(design, *rest):
        fits.append(design)
        if len(fits) == 2:
            raise KeyboardInterrupt
        return fitted(design, *rest)

    def other_test_beats(self, card):
        own = splits(self, card)
        return own._replace(test=replace(own.test, windows=-3 * own.test.windows[::-1]))

    monkeypatch.setattr(designs, "fitted", stop_at_the_second)
    monkeypatch.setattr(Source, "splits", other_test_beats)
    with pytest.raises(KeyboardInterrupt):
        leanbeat.shrink(source, **options)
    assert outcomes(leanbeat.shrink(source, **options)) == outcomes(found)
    assert fits.count(fits[0]) == 1


@pytest.mark.slow
def test_ray_finds_the_same(cli, source, options, found, with_ray):
    words = [f"--{name.replace('_', '-')}={value}" for name, value in options.items()]
    assert outcomes(with_ray("shrink", source, *words, "--ray")) == outcomes(found)


def test_when_nothing_fits_the_closest_is_named_and_earlier_outputs_stay(
    cli, source, waves_path, found
):
    shutil.copytree(found["out"], "out")
    limits = ("--max-bytes", "9k", "--max-latency", "1ns", "--methods", "channels", "--epochs", 2)
    outcome = cli("shrink", source, *limits, "--data", waves_path, "--out", "out")
    assert outcome.status == 1 and "Nothing fits the budget. The closest is" in outcome.err
    assert "candidate" in outcome.out and "In out/closest" in outcome.out
    assert json.loads(Path("out/report.json").read_text())["fits"]
    assert not json.loads(Path("out/closest/report.json").read_text())["fits"]
    assert leanbeat.load("out/closest/native").classes == tuple("0123")


def test_no_fit_begins_after_the_time_limit(cli, source, options):
    report = leanbeat.shrink(source, **options, time_limit="0.01s")
    assert len(report["candidates"]) == 1 and set(report["skipped"].values()) == {
        "the time ran out"
    }
