"""Each member of the zoo, from its source to a pruned int8 native engine, on made-up windows."""

from pathlib import Path

import numpy as np
import pytest
import torch

import leanbeat
from examples.zoo.members import ZOO

# What each gives a window, and how that must be understood.
OUTPUTS = {
    "twelve-lead": ((5,), "labels", "macro_f1"),
    "af": ((), "class", "macro_f1"),
    "heart-rate": ((1,), "values", "mean_error"),
    "unet": ((3, 256), "class", "overlap"),
    "transformer": ((4,), "class", "macro_f1"),
    "beat-and-rr": ((4,), "class", "macro_f1"),
    "spectrogram": ((2,), "class", "macro_f1"),
    "keras": ((4,), "class", "macro_f1"),
}
COUNT = 80


def made_up(name):
    rng, (shape, kind, _) = np.random.default_rng(0), OUTPUTS[name]
    gains = rng.uniform(0.3, 3, COUNT)
    inputs = [(rng.normal(size=(*own, COUNT)) * gains).astype("f4") for own in ZOO[name].inputs]
    labels = {
        "values": 30 * gains[:, None] + 50,
        "labels": rng.random((COUNT, *shape)) < 0.4,
        "class": rng.integers(shape[0] if shape else 2, size=(COUNT, *shape[1:])),
    }
    return tuple(np.ascontiguousarray(np.moveaxis(own, -1, 0)) for own in inputs), labels[kind]


@pytest.mark.slow
@pytest.mark.parametrize("name", ZOO)
def test_a_member_becomes_a_pruned_int8_native_engine(cli, name):
    torch.manual_seed(0)
    (inputs, labels), (shape, kind, headline) = made_up(name), OUTPUTS[name]
    member, source = ZOO[name], ZOO[name].network().eval()
    if member.as_onnx:
        source = member.exported(source, Path("source.onnx"))
    report = leanbeat.prune(source, ratio=0.9, data=(inputs, labels), epochs=3, out="run")

    before, *_, native = report["results"]
    assert native["engine"] == "native" and native["precision"] == "int8"
    assert native["nonzero_parameters"] < 0.15 * before["parameters"]
    assert report["left_dense"].keys() <= {"position"}  # the transformer's embedding
    assert (native["kind"], native["headline"]) == (kind, headline) and headline in before
    assert f"(--output {kind})" in " ".join(report["notes"])

    wanted = leanbeat.load("run")(*inputs)  # the checkpoint, in PyTorch
    assert wanted.shape == (COUNT, *shape)
    reach = max(np.ptp(wanted), 0.01 * np.abs(wanted).max())
    found = leanbeat.load("run/native")(*inputs)
    assert found.shape == wanted.shape and np.abs(found - wanted).mean() < 0.02 * reach
    assert cli("export", "run", "--to", "native", "--out", "exact").status == 0
    np.testing.assert_allclose(leanbeat.load("exact")(*inputs), wanted, 0, 1e-4 * reach)

    np.savez("other.npz", y=labels[::2], **{f"x{n}": own[::2] for n, own in enumerate(inputs)})
    assert cli("evaluate", "run/native", "--data", "other.npz", "--json").json["beats"] == COUNT / 2
    for command in (("evaluate", "run", "--data", "other.npz"), ("info", "run"), ("report", "run")):
        assert cli(*command).status == 0
