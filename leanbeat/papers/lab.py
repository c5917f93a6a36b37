"""Running a study's trials. Each is kept when it ends, so a study resumes where it stopped."""

from __future__ import annotations

import contextlib
import json
import shutil
from collections.abc import Iterable
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from leanbeat.base.errors import InputError, Missing, Unreachable
from leanbeat.base.files import atomic_path
from leanbeat.base.progress import silent
from leanbeat.compress.prune import prune_and_fit
from leanbeat.compress.settings import Pruning
from leanbeat.console import remark
from leanbeat.deploy.artefact import CHECKPOINT, Artefact, resolve
from leanbeat.ecg.card import Card
from leanbeat.ecg.datasets import svdb
from leanbeat.ecg.datasets.tasks import TASKS
from leanbeat.ecg.splits import Splits
from leanbeat.papers import dealings
from leanbeat.pipeline.cluster import Pool
from leanbeat.pipeline.data.source import Source
from leanbeat.pipeline.outputs.workspace import Workspace
from leanbeat.pipeline.scoring import scores_on
from leanbeat.train.checkpoint import Checkpoint, fresh, load_checkpoint, save_checkpoint
from leanbeat.train.device import cpu_threads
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
    start: Trial | None = None  # whose weights it takes over, where name and shape are the same
    dealing: str | None = None  # of `papers.dealings`, in place of its card's split as it stands

    def settings(self) -> dict[str, Any]:
        """All that decides its result, besides the data."""
        card = {key: value for key, value in asdict(self.card).items() if value not in (False, ())}
        return card | {
            "recipe": asdict(self.recipe),
            "seed": self.seed,
            "pruning": self.pruning and asdict(self.pruning),
            "dealing": self.dealing,
        }

    def splits(self, source: Source) -> Splits:
        if self.dealing is None:
            return source.splits(self.card)
        return dealings.DEALINGS[self.dealing](source, self.card, self.recipe)


@dataclass(frozen=True)
class Outcome:
    trial: Trial
    folder: Path
    scores: dict[str, Any]  # on its split's test beats

    @property
    def model(self) -> Artefact:
        return resolve(self.folder / CHECKPOINT)


@dataclass(frozen=True)
class _Job:
    """One trial, with all that another process needs to carry it out."""

    trial: Trial
    folder: Path
    start: Path | None  # the checkpoint of `trial.start`
    how: Execution
    scratch: Path

    def _fitted(self, splits: Splits) -> Checkpoint:
        trial, (train, validation, _) = self.trial, splits
        model, recipe = fresh(trial.card, trial.seed), trial.recipe
        if self.start is not None:
            earlier = load_checkpoint(self.start)
            shapes = {name: own.shape for name, own in model.network.state_dict().items()}
            stored = earlier.network.state_dict().items()
            fitting = {name: own for name, own in stored if shapes.get(name) == own.shape}
            model.network.load_state_dict(fitting, strict=False)
            model = replace(model, card=replace(earlier.card, settings=trial.card.settings))
        if trial.dealing in dealings.FLATTERING:
            model = replace(model, card=model.card.after("control", dealing=trial.dealing))
        if trial.dealing in dealings.OVERSAMPLED:
            recipe = replace(recipe, oversampled=())
        if trial.pruning is None:
            return fit(model, train, validation, recipe, self.how)
        return prune_and_fit(model, trial.pruning, train, validation, recipe, self.how)

    def carry_out(self, source: Source, threads: int) -> None:
        splits = self.trial.splits(source)
        with cpu_threads(threads):
            try:
                result = load_checkpoint(self.folder / CHECKPOINT)
            except (FileNotFoundError, InputError):
                result = self._fitted(splits)
                with atomic_path(self.folder / CHECKPOINT, self.scratch) as partial_file:
                    save_checkpoint(result, partial_file)
            if self.how.state_folder:  # at full width it is three times the model
                shutil.rmtree(self.how.state_folder, ignore_errors=True)
            logits = predict(result.network, splits.test.windows, self.how.progress, "scoring")
        with atomic_path(self.folder / _SCORES, self.scratch) as partial_file:
            scores = scores_on(splits.test, logits, self.trial.card.split)
            partial_file.write_text(json.dumps(scores))

    def on_a_worker(self, data: Path | None, threads: int) -> None:
        self.carry_out(Source(data, may_simulate=False), threads)


class Lab:
    def __init__(
        self,
        source: Source,
        how: Execution,
        trials: Path,
        work: Workspace,
        *,
        threads: int,
        cluster: Pool | None = None,
        only: tuple[str, ...] = (),
    ) -> None:
        """Trials are kept in `trials`. Plots go to `staging`."""
        self.source, self._how, self._trials = source, how, trials.absolute()
        self._threads, self._cluster, self.only = threads, cluster, only
        self.staging, self._scratch = work.staging, work.scratch.absolute()
        self.outcomes: dict[str, Outcome] = {}
        self._fingerprints: dict[str, str] = {}

    def has(self, task: str) -> bool:
        """Whether its database is at hand, or could be downloaded."""
        try:
            return self.source.databases.folder(task) is not None
        except (Missing, Unreachable):
            return False

    def _database(self, task: str) -> Path:
        folder = self.source.databases.folder(task)
        assert folder is not None  # a paper's figure is never set against simulated beats
        return folder

    def more_people(self) -> list[int]:
        """The records of svdb that lie beside MIT-BIH."""
        return list(svdb.records_beside(self._database("aami")))

    def splits(self, trial: Trial) -> Splits:
        return trial.splits(self.source)

    def _digest(self, trial: Trial) -> str:
        task = trial.card.task
        if task not in self._fingerprints:
            self._fingerprints[task] = TASKS[task].database.fingerprint(self._database(task))
        data: object = self._fingerprints[task]
        if trial.dealing == dealings.MORE_PEOPLE:
            data = data, self.more_people()
        start = trial.start and self._digest(trial.start)
        return digest((trial.settings(), start, data), [])[:10]

    def _folder(self, trial: Trial) -> Path:
        return self._trials / f"{trial.name}-{self._digest(trial)}"

    def _ended(self, trial: Trial) -> Outcome | None:
        folder = self._folder(trial)
        with contextlib.suppress(OSError, ValueError):
            if (folder / CHECKPOINT).is_file():
                return Outcome(trial, folder, json.loads((folder / _SCORES).read_bytes()))
        return None

    def _job(self, trial: Trial) -> _Job:
        folder, states = self._folder(trial), self._how.state_folder
        how = replace(
            self._how,
            seed=trial.seed,
            state_folder=states.absolute() / folder.name if states else None,
            progress=silent if self._cluster else self._how.progress,
        )
        start = self._folder(trial.start) / CHECKPOINT if trial.start else None
        return _Job(trial, folder, start, how, self._scratch)

    def run_all(self, trials: Iterable[Trial]) -> list[Outcome]:
        """Side by side, if there is a cluster. Those that they start from run first."""
        trials = list(trials)
        if starts := [trial.start for trial in trials if trial.start]:
            self.run_all(starts)
        left = {trial.name: self._job(trial) for trial in trials if not self._ended(trial)}
        if self._cluster is None:
            for name, job in left.items():
                remark(f"trial {name}")
                job.carry_out(self.source, self._threads)
        else:
            tasks = [
                partial(
                    job.on_a_worker, self._database(job.trial.card.task).absolute(), self._threads
                )
                for job in left.values()
            ]
            list(self._cluster.run(tasks))
        for trial in trials:
            outcome = self._ended(trial)
            if outcome is None:
                raise InputError(
                    f"the trial {trial.name} left nothing in {self._trials}: give an --out that "
                    "every node of the cluster shares"
                )
            self.outcomes[trial.name] = outcome
        return [self.outcomes[trial.name] for trial in trials]

    def run(self, trial: Trial) -> Outcome:
        return self.run_all([trial])[0]
