import shutil

from leanbeat.ecg import front
from leanbeat.ecg.datasets import cutting
from leanbeat.ecg.datasets.tasks import TASKS
from leanbeat.train.recipes import MODELS


def test_windows_are_cut_again_when_the_front_ends_c_changes(database, tmp_path, monkeypatch):
    card, cuts, cut = MODELS["beatnet"].card(), [], cutting.cut_records
    library = front.library()
    monkeypatch.setenv("LEANBEAT_CACHE", str(tmp_path))
    monkeypatch.setattr(front, "library", lambda: library)
    monkeypatch.setattr(front, "SOURCES", shutil.copytree(front.SOURCES, tmp_path / "front"))
    monkeypatch.setattr(cutting, "cut_records", lambda *given: cuts.append(1) or cut(*given))
    for change, count in (("", 1), ("", 1), ("/* changed */", 2)):
        with (front.SOURCES / "front.c").open("a") as file:
            file.write(change)
        cutting.task_beats(TASKS["aami"], database, card.input, card.classes)
        assert len(cuts) == count
