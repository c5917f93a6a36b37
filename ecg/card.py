"""What a model says about itself. Every artefact carries it; reading it needs no PyTorch."""

from __future__ import annotations

import json
from dataclasses import asdict, dataclass, replace
from typing import Any

from leanbeat.base.errors import InputError
from leanbeat.ecg.beats import OWN, Beats
from leanbeat.ecg.datasets.collection import Collection
from leanbeat.ecg.datasets.tasks import named_task
from leanbeat.ecg.outputs import KINDS, Output, Part, Shape, of_parts, plain_output
from leanbeat.ecg.splits import Split
from leanbeat.ecg.windows.cut import InputRecipe
from leanbeat.ecg.windows.inputs import joined_shape

KEY = "leanbeat"  # of the card, in a checkpoint's or an ONNX file's metadata
FORMAT = 4
# The architectures of a user's network: stored as a graph of known layers, or needing its code.
TRACED, EXTERNAL, FROM_ONNX = "traced", "external", "onnx"
DEMONSTRATION = "DEMONSTRATION: fitted or calibrated on simulated signals, not for real ECG"
UNTRAINED = "UNTRAINED: its weights are random, so only its size and speed mean anything"
CONTROL = "CONTROL: test beats took part in its training, on purpose, so its scores flatter"


@dataclass(frozen=True)
class Card:
    architecture: str
    settings: dict[str, Any]
    classes: tuple[str, ...]
    input: InputRecipe
    split: Split  # only this split's test beats are unseen
    trained: bool = False
    demonstration: bool = False
    steps: tuple[dict[str, Any], ...] = ()  # what was done to it, oldest first
    task: str = "aami"  # the only one in format 1
    data: str = ""  # the fingerprint of the user's own data, where `split` divides that
    inputs: tuple[Shape, ...] = ()  # of a network that takes anything but one window
    outputs: tuple[Part, ...] = ()  # of one that gives anything but a score for each of `classes`

    def __post_init__(self) -> None:
        if self.task == OWN:
            if self.input.cut == "record":
                raise InputError(
                    f"this {self.architecture} labels whole records, and data of your own has "
                    "beats or windows: give a folder that is laid out as CinC 2017 is"
                )
            if self.input.multi_label:
                raise InputError(
                    f"{self.architecture} gives a window several labels, and data of your own has "
                    "one: use another --model, or give the folder of its task's database"
                )
            return
        if named_task(self.task).multi_label != self.input.multi_label:
            has, gives = ("one", "several") if self.input.multi_label else ("several", "one")
            raise InputError(
                f"a window of the task {self.task} has {has} of its labels, and "
                f"{self.architecture} gives {gives}: choose another --task or --model"
            )
        if named_task(self.task).whole_records != (self.input.cut == "record"):
            raise InputError(
                f"{self.architecture} labels {self.input.unit}s, and the task {self.task} does "
                "not: choose another --task or --model"
            )
        if self.split.protocol == "inter" and not named_task(self.task).by_patient:
            raise InputError(f"the task {self.task} has no split by patient: use --protocol intra")

    @property
    def notices(self) -> list[str]:
        """What must be said wherever the model's figures are shown."""
        holds = {
            UNTRAINED: not self.trained,
            DEMONSTRATION: self.demonstration,
            CONTROL: any(step.get("step") == "control" for step in self.steps),
        }
        return [notice for notice in holds if holds[notice]]

    @property
    def foreign(self) -> bool:
        """Whether the network is the user's own."""
        return self.architecture in (TRACED, EXTERNAL, FROM_ONNX)

    @property
    def input_shapes(self) -> tuple[Shape, ...]:
        """Of each of the network's inputs, for one window."""
        return self.inputs or (self.input.shape,)

    @property
    def output(self) -> Output:
        """What the network gives, and what that means."""
        if self.outputs:
            return of_parts(self.outputs)
        softmax = bool(self.settings.get("softmax"))
        return plain_output(self.classes, self.input.multi_label, softmax)

    @property
    def plain(self) -> bool:
        """Whether it takes (leads, samples) and gives a score for each class, as ours all do."""
        return not (self.inputs or self.outputs or self.input.channels_last)

    @property
    def gives_probabilities(self) -> bool:
        """In place of logits: a user's network may end in a softmax or a sigmoid."""
        return self.output.parts[0].probabilities

    @property
    def reshaped(self) -> bool:
        """Whether its layers are narrower than its architecture and settings make them."""
        return any(step.get("pattern") == "channel" for step in self.steps)

    @property
    def _names_records(self) -> Collection | None:
        """The set of its task, if that is one whose records cards name."""
        database = None if self.task == OWN else named_task(self.task).database
        return database if isinstance(database, Collection) and database.record_name else None

    def records_of(self, database: str) -> set[str]:
        """Those that its steps name as learnt from."""
        named = (step.get("records") for step in self.steps)
        return {name for own in named if isinstance(own, dict) for name in own.get(database, ())}

    def all_records(self) -> dict[str, Any]:
        """For the details of its student's first step."""
        if not (database := self._names_records):
            return {}
        return {"records": {database.name: sorted(self.records_of(database.name))}}

    def new_records(self, *used: Beats) -> dict[str, Any]:
        """For the details of a step that learns from these: those that no step names yet."""
        if not (database := self._names_records) or used[0].simulated:
            return {}
        names = {database.record_name.format(n) for beats in used for n in beats.records.tolist()}
        return {"records": {database.name: sorted(names - self.records_of(database.name))}}

    def after(self, step: str, **details: Any) -> Card:
        stored = json.loads(json.dumps({"step": step, **details}))  # as it will be read back
        return replace(self, steps=(*self.steps, stored))

    def to_dict(self) -> dict[str, Any]:
        outputs = [{"kind": part.kind, **asdict(part)} for part in self.outputs]
        return {"format": FORMAT, **asdict(self), "outputs": outputs, "notices": self.notices}

    def to_json(self) -> str:
        return json.dumps(self.to_dict())

    @staticmethod
    def from_json(text: str, source: object) -> Card:
        """`source` names the file in messages."""
        try:
            data = json.loads(text)
            if _typed(data["format"], int) > FORMAT:
                raise InputError(
                    f"it has format {data['format']}, and this release reads up to {FORMAT}; "
                    "upgrade leanbeat"
                )
            window, classes = _like(InputRecipe, data["input"]), _all(data["classes"], str)
            outputs = tuple(map(_part, _all(data.get("outputs", []), dict)))
            if not classes and not outputs:
                raise ValueError("it names no classes")
            card = Card(
                architecture=_typed(data["architecture"], str),
                settings=_typed(data["settings"], dict),
                classes=classes,
                input=InputRecipe(
                    **window
                    | {"leads": _all(window["leads"], str)}
                    | {name: window[name] for name in ("samples", "before")}
                ),
                split=Split(**_like(Split, data["split"])),
                trained=_typed(data["trained"], bool),
                demonstration=_typed(data["demonstration"], bool),
                steps=_all(data["steps"], dict),
                task=_typed(data.get("task", Card.task), str),
                data=_typed(data.get("data", Card.data), str),
                inputs=tuple(_all(shape, int) for shape in _all(data.get("inputs", []), list)),
                outputs=outputs,
            )
            if joined_shape(card.input_shapes) != card.input.shape:
                raise ValueError("its inputs do not fill its window")
            return card
        except InputError as error:
            raise InputError(f"cannot use {source}: {error}") from error
        except (ValueError, KeyError, TypeError, RecursionError) as error:
            raise InputError(
                f"the description inside {source} is damaged ({error!r}): copy or make it again"
            ) from error


def _part(data: dict[str, Any]) -> Part:
    shape, names = _all(data["shape"], int), _all(data["names"], str)
    axis = None if data["axis"] is None else _typed(data["axis"], int)
    return KINDS[data["kind"]](shape, names, axis, _typed(data["probabilities"], bool))


def _typed(value: Any, kind: type) -> Any:
    if not isinstance(value, kind):
        raise TypeError(f"{value!r:.40} is no {kind.__name__}")
    if isinstance(value, str):
        value.encode()  # JSON can hold half of a surrogate pair, and no report can
    return value


def _like(settings: type, values: Any) -> Any:
    """Where the default is a whole number, a switch or a name, so must the value be."""
    for name, value in _typed(values, dict).items():
        if (kind := type(getattr(settings, name, None))) in (int, bool, str):
            _typed(value, kind)
    return values


def _all(values: Any, kind: type) -> tuple[Any, ...]:
    return tuple(_typed(value, kind) for value in _typed(values, list))
