import numpy as np
import pytest
from sklearn import metrics

from leanbeat.base.errors import InputError
from leanbeat.ecg.card import Card
from leanbeat.ecg.datasets.targets import Seen, axis_of, kind_of, labels_for
from leanbeat.ecg.outputs import Classes, Labels, Several, Values
from leanbeat.ecg.splits import Split
from leanbeat.ecg.windows.cut import InputRecipe

RNG = np.random.default_rng(0)
CLASS, FLAGS, REAL = (
    RNG.integers(3, size=(40, 90)),
    RNG.random((40, 90)) < 0.3,
    RNG.random((40, 90)),
)


@pytest.mark.parametrize(
    ("seen", "y", "kind", "axis"),
    [
        (Seen((3,)), CLASS[:, 0], "class", 0),
        (Seen((3,)), np.eye(3)[CLASS[:, 0]], "class", 0),
        (Seen((3,), sigmoid=True), np.eye(3)[CLASS[:, 0]], "labels", 0),
        (Seen(()), FLAGS[:, 0], "class", None),
        (Seen((1,)), np.array(["AF", "N"])[1 * FLAGS[:, 0]], "class", None),
        (Seen((1,)), 60 + CLASS[:, 0], "values", None),
        (Seen((5,)), FLAGS[:, :5], "labels", 0),
        (Seen((5,)), REAL[:, :5], "values", None),
        (Seen((3, 90)), CLASS, "class", 0),
        (Seen((90, 3)), CLASS, "class", 1),
        (Seen((90, 3), softmax_axis=1), np.eye(3)[CLASS], "class", 1),
        (Seen((1, 90)), FLAGS, "class", None),
        (Seen((3, 30)), FLAGS.reshape(40, 3, 30), "labels", 0),
        (Seen((1, 90)), REAL[:, None], "values", None),
        (Seen((4,)), None, "class", 0),
        (Seen((1,)), None, "values", None),
        (Seen((128,)), None, "values", None),
    ],
)
def test_the_kind_is_worked_out_from_the_labels_and_the_shape(seen, y, kind, axis):
    assert kind_of(seen, y) == kind
    assert kind == "values" or axis_of(seen, kind, y) == axis


def test_a_single_logit_is_scored_as_scikit_learn_does():
    truth = FLAGS[:, 0]
    logits = (truth + RNG.normal(size=40)).round(1)  # with ties
    for rows, probabilities in ((logits, False), (1 / (1 + np.exp(-logits)), True)):
        found = Classes((), ("N", "AF"), None, probabilities).score(1 * truth, rows[:, None])
        assert found["auroc"] == pytest.approx(metrics.roc_auc_score(truth, logits))
        assert found["per_class"]["AF"]["f1"] == pytest.approx(metrics.f1_score(truth, logits > 0))


@pytest.mark.parametrize("axis", [0, 1])
def test_overlap_along_time_is_the_mean_jaccard_index(axis):
    logits = np.eye(3)[CLASS] + RNG.normal(size=(40, 90, 3))
    rows = (logits if axis else logits.swapaxes(1, 2)).reshape(40, -1)
    part = Classes((90, 3) if axis else (3, 90), tuple("abc"), axis)
    found = part.score(labels_for(part, CLASS, (), "y"), rows)
    wanted = metrics.jaccard_score(CLASS.ravel(), logits.argmax(2).ravel(), average="macro")
    assert found["overlap"] == pytest.approx(wanted) and found["beats"] == 40


def test_several_outputs_are_each_scored_and_survive_a_card():
    parts = (Labels((2, 3), ("a", "b")), Values((2,)))
    card = Card("onnx", {}, ("a", "b"), InputRecipe.given(1, 8), Split(), task="own", outputs=parts)
    output = Card.from_json(card.to_json(), "it").output
    assert output == Several(parts)
    rows, truth = RNG.normal(size=(2, 40, 8)).astype(np.float32)
    labels, values = output.score(output.decide(truth), rows)["outputs"]
    by_step = [own[:, :6].reshape(40, 2, 3).swapaxes(1, 2).reshape(-1, 2) for own in (truth, rows)]
    assert labels["auroc"] == pytest.approx(metrics.roc_auc_score(by_step[0] > 0, by_step[1]))
    real = truth[:, 6:], rows[:, 6:]
    assert values["mean_error"] == pytest.approx(metrics.mean_absolute_error(*real))
    assert values["r2"] == pytest.approx(metrics.r2_score(*real, multioutput="variance_weighted"))


@pytest.mark.parametrize(
    ("part", "y", "message"),
    [
        (Values((3, 30)), REAL.reshape(40, 30, 3), r"give numbers of shape \(40, 3, 30\)"),
        (Values((1,)), np.where(FLAGS[:, 0], np.nan, 1), "NaN or infinity"),
        (Labels((2,), ("a", "b")), CLASS[:, :2], "not all 0 or 1"),
        (Classes((2, 90), ("a", "b")), CLASS, r"does not have \(2\)"),
    ],
)
def test_labels_that_do_not_suit_the_output_are_refused(part, y, message):
    with pytest.raises(InputError, match=message):
        labels_for(part, y, (), "y")
