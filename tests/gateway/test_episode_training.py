"""From features to the C of the monitor's networks."""

import shutil
import subprocess

import numpy as np
import onnxruntime
import pytest

from leanbeat.ecg import monitor
from leanbeat.ecg.beats import OWN, Beats
from leanbeat.gateway.episode_training import networks
from leanbeat.train.recipes import TrainingRecipe

PROGRAM = """
#include <stdio.h>
#include "monitor.h"
static float lb_most(float a, float b) { return a > b ? a : b; }
static float lb_least(float a, float b) { return a < b ? a : b; }
#include "monitor_network.h"
%s
int main(void) {
    const lb_network network = {lb_own_weights, lb_own_numbers};
    float in[40], out[3];
    while (fread(in, sizeof in, 1, stdin)) {
        lb_logits(network, in, 40, out, 3);
        fwrite(out, sizeof out, 1, stdout);
    }
    return 0;
}
"""


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("cc"), reason="needs cc")
def test_the_c_gives_the_logits_of_the_int8_graph_that_was_fitted(tmp_path):
    rows = np.random.default_rng(0).uniform(-1, 1, (4000, 1, 40)).astype(np.float32)
    labels, places = rows[:, 0, :3].argmax(axis=1), np.arange(len(rows))
    train = Beats(rows, labels, places, places, ("other", "vt", "vf"), OWN)
    graph = networks.int8_graph(train, TrainingRecipe(5, 1e-2), dropout=0)
    (tmp_path / "run.c").write_text(PROGRAM % networks.weights_of(graph).as_c("own"))
    subprocess.run(["cc", "-I", monitor.SOURCES, "run.c", "-o", "run"], cwd=tmp_path, check=True)
    out = subprocess.check_output([tmp_path / "run"], input=rows.tobytes())
    found = np.frombuffer(out, np.float32).reshape(-1, 3)

    options = onnxruntime.SessionOptions()
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
    session = onnxruntime.InferenceSession(graph.SerializeToString(), options)
    [wanted] = session.run(None, {"beats": rows})
    assert np.quantile(np.abs(found - wanted), 0.99) < 1e-3
    assert np.mean(found.argmax(axis=1) == labels) > 0.9
