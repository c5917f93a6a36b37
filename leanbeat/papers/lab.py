"""Running a study's trials. Each is kept when it ends, so a study resumes where it stopped."""

from __future__ import annotations

import contextlib
import json
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from leanbeat.base.errors import InputError, Missing, Unreachable
from leanbeat.base.files import atomic_path
from leanbeat.compress.prune import prune_and_fit
from leanbeat.compress.settings import Pruning
from leanbeat.console import remark
from leanbeat.deploy.artefact import CHECKPOINT, Artefact, resolve
from leanbeat.ecg.card import Card
from leanbeat.ecg.datasets.tasks import TASKS
from leanbeat.ecg.splits import Splits
from leanbeat.pipeline.data.source import Source
from leanbeat.pipeline.outputs.workspace import Workspace
from leanbeat.pipeline.scoring import scores_on
from leanbeat.train.checkpoint import fresh, load_checkpoint, save_checkpoint
from leanbeat.train.fit import Execution, fit, predict
from leanbeat.train.recipes import TrainingRecipe
from leanbeat.train.resume import digest

_SCORES = "scores.json"


@dataclass(frozen=True)
class Trial:
    name: str
    card: Card
    recipe: TrainingRecipe
    seed: int = 0
    pruning: Pruning | None = None
    start: Trial | None = None  # whose weights it takes over, as far as their names are its own

    def settings(self) -> dict[str, Any]:
        """All that decides its result, besides the data."""
        card = {key: value for key, value in asdict(self.card).items() if value not in (False, ())}
        return card | {
            "recipe": asdict(self.recipe),
            "seed": self.seed,
            "pruning": self.pruning and asdict(self.pruning),
        }


@dataclass(frozen=True)
class Outcome:
    trial: Trial
    folder: Path
    scores: dict[str, Any]  # on its split's test beats

    @property
    def model(self) -> Artefact:
        return resolve(self.folder / CHECKPOINT)


class Lab:
    def __init__(self, source: Source, run: Execution, trials: Path, work: Workspace) -> None:
        """Trials are kept in `trials`. Plots go to `staging`."""
        self.source, self._run, self._trials = source, run, trials
        self.staging, self._scratch = work.staging, work.scratch
        self.outcomes: dict[str, Outcome] = {}
        self._fingerprints: dict[str, str] = {}

    def has(self, task: str) -> bool:
        """Whether its database is at hand, or could be downloaded."""
        try:
            return self.source.databases.folder(task) is not None
        except (Missing, Unreachable):
            return False

    def splits(self, trial: Trial) -> Splits:
        return self.source.splits(trial.card)

    def _digest(self, trial: Trial) -> str:
        task = trial.card.task
        if task not in self._fingerprints:
            folder = self.source.databases.folder(task)
            assert folder is not None  # a paper's figure is never set against simulated beats
            self._fingerprints[task] = TASKS[task].database.fingerprint(folder)
        start = trial.start and self._digest(trial.start)
        return digest((trial.settings(), start, self._fingerprints[task]), [])[:10]

    def run(self, trial: Trial) -> Outcome:
        start = self.run(trial.start) if trial.start else None
        folder = self._trials / f"{trial.name}-{self._digest(trial)}"
        scores = None
        with contextlib.suppress(OSError, ValueError):
            if (folder / CHECKPOINT).is_file():
                scores = json.loads((folder / _SCORES).read_bytes())
        if scores is None:
            remark(f"trial {trial.name}")
            scores = self._carry_out(trial, start, folder / CHECKPOINT)
            with atomic_path(folder / _SCORES, self._scratch) as partial:
                partial.write_text(json.dumps(scores))
        self.outcomes[trial.name] = Outcome(trial, folder, scores)
        return self.outcomes[trial.name]

    def _carry_out(self, trial: Trial, start: Outcome | None, path: Path) -> dict[str, Any]:
        train, validation, test = self.splits(trial)
        try:
            result = load_checkpoint(path)
        except (FileNotFoundError, InputError):
            model, how = fresh(trial.card, trial.seed), replace(self._run, seed=trial.seed)
            if start is not None:
                earlier = start.model.checkpoint
                model.network.load_state_dict(earlier.network.state_dict(), strict=False)
                model = replace(model, card=replace(earlier.card, settings=trial.card.settings))
            if trial.pruning is None:
                result = fit(model, train, validation, trial.recipe, how)
            else:
                result = prune_and_fit(model, trial.pruning, train, validation, trial.recipe, how)
            with atomic_path(path, self._scratch) as partial:
                save_checkpoint(result, partial)
            # A full-width state is three times its model, and a study has dozens.
            for state in how.state_folder.glob("*.state") if how.state_folder else ():
                state.unlink()
        logits = predict(result.network, test.windows, self._run.progress, "scoring")
        return scores_on(test, logits, trial.card.split)
