import numpy as np
from wfdb import processing

from leanbeat.ecg.metrics import ec57, episodes
from leanbeat.ecg.metrics.matching import pairs
from leanbeat.ecg.records import Record


def compared(reference, found, flutter=(), scored=None):
    """Each maps samples, at 1000 Hz, to symbols."""
    samples, symbols = np.array(list(reference)), np.array(list(reference.values()))
    record = Record("1", "II", 1000.0, np.zeros(1), samples, symbols, flutter=flutter)
    return ec57.compare(record, np.array(list(found)), np.array(list(found.values())), scored)


def counts(rates):
    return rates["true"], rates["missed"], rates["false"]


def test_a_beat_matches_once_and_within_150_ms():
    found = compared({1000: "N", 2000: "L", 3000: "N"}, {850: "N", 1990: "N", 2100: "N", 3151: "N"})
    assert counts(ec57.statistics(found)["qrs"]) == (2, 1, 2)


def test_pairing_agrees_with_wfdbs():
    rng = np.random.default_rng(0)
    reference = np.cumsum(rng.integers(200, 400, 2000))
    kept = reference[rng.random(2000) > 0.05]
    found = np.unique([*(kept + rng.integers(-70, 70, len(kept))), *rng.integers(0, 600_000, 99)])
    theirs = processing.compare_annotations(reference, found, 55)  # its window is open
    assert len(pairs(reference, found, 54)[0]) == theirs.tp < len(kept)


def test_the_standard_excuses_fusion_and_paced_beats_and_the_strict_scores_do_not():
    reference = dict(zip(range(1000, 9000, 1000), "VVF/NAAF", strict=True))
    found = compared(
        reference,
        {1000: "V", 3000: "V", 4000: "V", 5000: "V", 5500: "V", 6000: "S", 7000: "N", 8000: "S"},
    )
    rates, strict = ec57.statistics(found), ec57.strict_scores(found, tuple("NSVF"))
    assert (counts(rates["V"]), counts(rates["S"])) == ((1, 1, 2), (1, 1, 1))
    assert (strict["per_class"]["V"]["precision"], strict["accuracy"]) == (1 / 4, 2 / 8)
    assert (strict["missed"], strict["false"]) == ([0, 0, 1, 0], [0, 0, 1, 0])


def test_flutter_and_beats_that_were_trained_on_do_not_count():
    reference, found = {1000: "N", 5000: "N"}, {500: "N", 1000: "N", 3000: "V", 4500: "N"}
    flutter = compared(reference, found, ((2000, 4000),))
    assert counts(ec57.statistics(flutter)["qrs"]) == (1, 1, 2)
    held_out = compared(reference, found, scored=np.array([1000]))
    assert counts(ec57.statistics(held_out)["qrs"]) == (1, 0, 1)


def test_escape_beats_are_supraventricular_as_in_bxb():
    found = compared({1000: "j", 2000: "e", 3000: "n"}, {1000: "S", 2000: "N", 3000: "S"})
    assert counts(ec57.statistics(found)["S"]) == (2, 1, 0)


def test_episodes_match_by_overlap_and_are_weighed_by_duration():
    beats = np.array([1, 2, 3, 4, 8, 9, 10, 11, 20]) * 1000
    rhythms, flutter = ((0, "AFIB"), (10_000, "VT")), ((12_000, 19_000),)
    symbols = np.array(list("NVVNNVVVN"))
    record = Record("1", "II", 1000.0, np.zeros(30_000), beats, symbols, rhythms, flutter=flutter)
    truth = {kind: (spans // 1000).tolist() for kind, spans in episodes.reference(record).items()}
    wanted = {"af": [[0, 10]], "vt": [[10, 19]], "vf": [[12, 19]], "pause": [[4, 8]]}
    assert {kind: own for kind, own in truth.items() if own} == wanted | {"couplet": [[2, 3]]}
    found = episodes.compare(np.array([[0, 10], [50, 60]]), np.array([[6, 12], [20, 22]]), 1)
    by_count, by_duration = episodes.statistics(found).values()
    assert list(by_count.values()) == [2, 2, 1 / 2, 1 / 2]
    assert list(by_duration.values()) == [20, 8, 4 / 20, 4 / 8]
