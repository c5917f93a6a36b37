import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn import metrics

from leanbeat.ecg.metrics.scores import collapses, score

CLASSES = "NSVF"


@pytest.mark.filterwarnings("ignore::UserWarning")
@given(st.lists(st.tuples(st.integers(0, 3), st.integers(0, 3)), min_size=1, max_size=40))
def test_scores_agree_with_scikit_learn(pairs):
    truth, predicted = np.array(pairs).T
    scores = score(truth, predicted, CLASSES)
    every = {"labels": range(4), "zero_division": np.nan}
    theirs = metrics.precision_recall_fscore_support(truth, predicted, **every)
    for key, expected in zip(("precision", "sensitivity", "f1", "beats"), theirs, strict=True):
        ours = np.array([scores["per_class"][name][key] for name in CLASSES], float)
        np.testing.assert_allclose(ours, expected)
    assert scores["accuracy"] == pytest.approx(metrics.accuracy_score(truth, predicted))
    assert scores["macro_f1"] == pytest.approx(metrics.f1_score(truth, predicted, average="macro"))
    assert (
        scores["confusion"] == metrics.confusion_matrix(truth, predicted, labels=range(4)).tolist()
    )


def test_a_class_collapses_by_a_large_fall_or_by_being_mostly_missed():
    def per_class(*sensitivities):
        return {c: {"sensitivity": s} for c, s in zip(CLASSES, sensitivities, strict=True)}

    before, after = per_class(0.99, 0.9, 0.4, None), per_class(0.95, 0.6, 0.4, None)
    assert collapses(after, before) == {"S": "S is 60.0%, was 90.0%"}
    assert not collapses(per_class(0.3, 0.4, 0, 1), per_class(0.1, 0.4, 0, 1))  # none fell
    assert list(collapses(per_class(0.45, 1, 1, 1), per_class(0.55, 1, 1, 1))) == ["N"]
    assert list(collapses(after)) == ["V"]


def test_scores_of_several_labels_agree_with_scikit_learn():
    truth, predicted = np.random.default_rng(0).random((2, 50, 4)) < 0.4
    scores = score(truth, predicted, CLASSES)
    micro = metrics.precision_recall_fscore_support(truth, predicted, average="micro")[:3]
    ours = [scores[f"micro_{name}"] for name in ("precision", "sensitivity", "f1")]
    assert ours == pytest.approx(micro)
    assert scores["macro_f1"] == pytest.approx(metrics.f1_score(truth, predicted, average="macro"))
    assert scores["accuracy"] == pytest.approx(metrics.accuracy_score(truth, predicted))
    matrices = metrics.multilabel_confusion_matrix(truth, predicted)
    assert scores["confusion"] == matrices.reshape(4, 4).tolist()
