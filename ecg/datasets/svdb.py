"""More people and real noise for a model of new wearers to learn from.

They are the MIT-BIH Supraventricular Arrhythmia Database (Greenwald, PhysioNet), or any part of it,
and the noise of the MIT-BIH Noise Stress Test Database (Moody, Muldrow and Mark, PhysioNet).
"""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from leanbeat.base.errors import InputError

NAME, NOISE_NAME = "svdb", "nstdb"
LEADS = ("ECG1",)
NOISE_FS_HZ = 360
_NUMBERS = range(800, 895)  # with gaps. None is a record of MIT-BIH.
_NOISES = ("bw", "em", "ma")  # baseline wander, electrode motion and muscle
_TRAINING_SHARE = 2 / 3  # of each noise record. The rest is left to test on.
# Where PhysioNet's ZIP files put the records.
_UNZIPPED = {
    NAME: "mit-bih-supraventricular-arrhythmia-database-1.0.0",
    NOISE_NAME: "mit-bih-noise-stress-test-database-1.0.0",
}


def _found_beside(mitdb_folder: Path, database: str, records: Sequence[str]) -> list[Path]:
    """Records with no extension. PhysioNet's wget command leaves them a level deeper."""
    deeper = mitdb_folder.name == "1.0.0"
    parent = mitdb_folder.absolute().parents[int(deeper)]
    for name in (database, f"{database}/1.0.0", _UNZIPPED[database]):
        paths = [parent / name / record for record in records]
        if found := [path for path in paths if path.with_suffix(".hea").is_file()]:
            return found
    return []


def records_beside(mitdb_folder: Path) -> dict[int, Path]:
    """By number: those in the folder `svdb` next to MIT-BIH's, if there is one."""
    paths = _found_beside(mitdb_folder, NAME, [str(number) for number in _NUMBERS])
    return {int(path.name): path for path in paths}


def noise_beside(mitdb_folder: Path, *, to_test: bool = False) -> dict[str, np.ndarray]:
    """Each channel in the folder `nstdb` next to MIT-BIH's: its part to train on, or the rest."""
    import wfdb

    noises = {}
    for path in _found_beside(mitdb_folder, NOISE_NAME, _NOISES):
        try:
            channels = wfdb.rdrecord(str(path)).p_signal.T
        except Exception as error:  # wfdb reports damage with whatever error it trips over
            raise InputError(f"record {path} is damaged ({error}): copy its files again") from error
        split = round(_TRAINING_SHARE * channels.shape[1])
        for number, channel in enumerate(channels, 1):
            noises[f"{path.name}{number}"] = channel[split:] if to_test else channel[:split]
    return noises
