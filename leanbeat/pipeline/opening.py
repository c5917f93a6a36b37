"""From a command's MODEL and its options to an artefact whose card suits the data at hand."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from leanbeat.base.errors import InputError
from leanbeat.console import remark
from leanbeat.deploy.artefact import Artefact, resolve
from leanbeat.ecg.aami import SYMBOLS
from leanbeat.ecg.beats import OWN
from leanbeat.ecg.card import EXTERNAL, FROM_ONNX, TRACED, Card
from leanbeat.ecg.splits import Split
from leanbeat.ecg.windows.cut import InputRecipe
from leanbeat.pipeline import factory
from leanbeat.pipeline.data.examples import example_windows
from leanbeat.pipeline.data.own import OwnData
from leanbeat.pipeline.data.source import Source
from leanbeat.settings.shared import Description, ModelSettings, SplitSettings

if TYPE_CHECKING:
    from torch import nn

_CUTTING = ("fs", "before", "lead", "scaling")


def _given(settings: Description, names: tuple[str, ...]) -> list[str]:
    return [f"--{name}" for name in names if getattr(settings, name) is not None]


def described(settings: Description) -> list[str]:
    """The options that were given to say what a model takes and gives."""
    return _given(settings, ("shape", "classes", *_CUTTING))


def _shape(settings: Description, data: Source) -> tuple[int, int]:
    if settings.shape:
        return settings.shape
    if data.own.file is not None:
        return data.own.file.windows.shape[1], data.own.file.windows.shape[2]
    return InputRecipe().shape


def _recipe(settings: Description, data: Source, shape: tuple[int, int]) -> InputRecipe:
    (leads, samples), cutting = shape, _given(settings, _CUTTING)
    if data.own.file is not None and cutting:
        raise InputError(f"the windows of {data.own.path} are already cut: leave out {cutting[0]}")
    if data.own.file is not None or (leads > 1 and not cutting and data.own.path is None):
        return InputRecipe.given(leads, samples)
    if leads > 1 and len(settings.lead or ()) != leads:
        raise InputError(f"the model takes {leads} leads: name them, in order, with --lead")
    usual = InputRecipe.about_peaks(samples, settings.fs)
    return replace(
        usual,
        before=usual.before if settings.before is None else settings.before,
        leads=settings.lead or usual.leads,
        scaling=settings.scaling or usual.scaling,
        every_lead=leads > 1,
    )


def _classes(
    settings: Description, data: Source, count: int | None, trained: bool
) -> tuple[str, ...]:
    """Of a model with `count` outputs, or with as many as the data needs."""
    file = data.own.file
    labels = [] if file is None else np.unique(file.labels).tolist()
    numbered = all(label.lstrip("-").isdecimal() for label in labels)
    if settings.classes:
        names = settings.classes
    elif file is not None and file.classes:
        names = file.classes
    elif file is None and count in (None, 4, 5):
        names = tuple(SYMBOLS)[: count or 4]
    elif numbered:
        names = tuple(map(str, range(count) if count else sorted(map(int, labels))))
    elif trained:
        raise InputError(
            f"{data.own.path} labels its windows by name ({', '.join(labels[:8])}), and nothing "
            "says which output is which: name the model's outputs, in order, with --classes"
        )
    else:
        names = tuple(labels)
    if len(names) != (count or len(names)):
        raise InputError(
            f"the model has {count} outputs, and {len(names)} classes are named "
            f"({', '.join(names[:8])}): give one name for each, with --classes"
        )
    if len(names) < 2:
        raise InputError("a classifier needs 2 classes or more, with an output for each")
    return names


def for_own_data(card: Card, settings: Description, data: Source) -> Card:
    """One of our models, untrained, with the windows and the classes of the user's data."""
    if data.own.file is not None or settings.shape or _given(settings, ("fs", "before", "scaling")):
        card = replace(card, input=_recipe(settings, data, _shape(settings, data)))
    elif settings.lead:
        card = replace(card, input=replace(card.input, leads=settings.lead))
    if data.own.file is not None or settings.classes:
        card = replace(card, classes=_classes(settings, data, None, trained=False))
    return card


def _card(
    settings: Description, data: Source, shape: tuple[int, int], outputs: np.ndarray, trained: bool
) -> Card:
    """Of a network that does not describe itself, and that gave `outputs` for some noise."""
    recipe = _recipe(settings, data, shape)
    classes = _classes(settings, data, outputs.shape[1], trained)
    annotated = recipe.cut != "given" and set(classes) <= SYMBOLS.keys()
    if recipe.cut != "given" and settings.classes and data.own.path is None:
        data.own = OwnData(data.databases.folder("aami"))
    if (
        recipe.cut != "given"
        and trained
        and not _given(settings, _CUTTING)
        and (annotated or data.own.path)
    ):
        data.warnings.append(
            f"ASSUMED: that the model takes lead {recipe.leads[0]} at {recipe.fs_hz:.4g} Hz, with "
            f"the R peak at sample {recipe.before}, scaled to zero mean and unit variance, and "
            f"gives {', '.join(classes)}. If not, give its own windows with --data FILE, or use "
            "--fs, --before, --lead, --scaling and --classes."
        )
    softmax = bool((outputs >= 0).all() and np.allclose(outputs.sum(axis=1), 1, atol=1e-4))
    task = "aami" if annotated and not recipe.every_lead else OWN
    card = Card(FROM_ONNX, {"softmax": softmax}, classes, recipe, Split(), trained, task=task)
    return card.after("adopt") if trained else card


def _from_network(settings: Description, data: Source, model: str | nn.Module) -> Artefact:
    from leanbeat.train.checkpoint import Checkpoint, load_checkpoint
    from leanbeat.train.custom.capture import checked_output, plain_copy, trace
    from leanbeat.train.custom.state_files import is_checkpoint, load_weights

    if isinstance(model, str):
        name, (network, trained, code) = model, factory.build(model, settings)
    else:
        name, network, trained, code = type(model).__name__, model, True, None
    if settings.weights and is_checkpoint(settings.weights):
        held = load_checkpoint(settings.weights, plain_copy(network))
        return Artefact(name, "checkpoint", settings.weights, held, code=code)
    if settings.weights and not isinstance(model, str):
        raise InputError("a network that is given itself has its weights: leave out `weights`")
    if settings.weights:
        load_weights(network, settings.weights, name)
    network, shape = plain_copy(network), _shape(settings, data)
    InputRecipe.given(*shape)  # which checks its limits
    fix = "give windows that are cut as its own were, or their shape with --shape LEADS,SAMPLES"
    outputs = checked_output(network, shape, name, fix).numpy()
    card, traced = _card(settings, data, shape, outputs, trained), trace(network, shape)
    if isinstance(traced, str):
        remark(
            f"{name} cannot be stored as a graph ({traced}). Its engines will stand alone, but "
            "its checkpoints will open only as --weights of this same network."
        )
        card = replace(card, architecture=EXTERNAL, settings=card.settings | {"why": traced})
    else:
        card, network = replace(card, architecture=TRACED), traced
    return Artefact(name, "checkpoint", settings.weights, Checkpoint(network, card), code=code)


def _with_card(artefact: Artefact, card: Card) -> Artefact:
    if card == artefact.card:
        return artefact
    if artefact.kind == "checkpoint":
        return replace(artefact, held=replace(artefact.checkpoint, card=card))
    return replace(artefact, told=card)


def _from_engine(artefact: Artefact, settings: Description, data: Source) -> Artefact:
    runner = artefact.runner()
    leads, samples = runner.input_shape
    if settings.shape not in (None, (leads, samples)):
        raise InputError(f"{artefact.name} takes {leads},{samples}: leave out --shape")
    if len(runner.input_shapes) > 1 and data.own.file is None:
        raise InputError(
            f"{artefact.name} has several inputs, which cannot be cut from records: give --data a "
            f"file whose windows hold them back to back, {samples} values in all"
        )
    outputs = runner(example_windows(data, None, runner.input_shape, 3)[0])
    if outputs.ndim != 2:
        raise InputError(
            f"{artefact.name} gives {outputs.shape} for 3 windows: export it with one output, "
            "(batch, classes)"
        )
    return _with_card(artefact, _card(settings, data, (leads, samples), outputs, True))


def open_model(
    settings: Description,
    data: Source,
    model: str | nn.Module,
    *,
    guess: bool = False,
    alone: bool = True,
    int8: str | None = None,
) -> Artefact:
    """An engine with no card gets one if its inputs are described, or if it must be guessed.

    Unless the model is `alone`, the description may be meant for another. `int8` is `resolve`'s.
    """
    if not isinstance(model, str) or factory.is_reference(model):
        return _from_network(settings, data, model)
    artefact = resolve(model, int8)
    if settings.weights and alone:
        raise InputError(f"--weights goes with --model package.module:factory, and not {model}")
    given = described(settings)
    if artefact.card is None and (guess or given or data.own.file is not None):
        return _from_engine(artefact, settings, data)
    card = artefact.card  # a user's network may be described again, as it was the first time
    if card and given and alone and not (card.foreign and settings.classes in (None, card.classes)):
        raise InputError(f"{model} says what it takes and gives: leave out {given[0]}")
    return artefact


def open_to_fit(settings: ModelSettings, data: Source) -> Artefact:
    """With a card whose split is of the data that it will be fitted or calibrated on."""
    artefact = open_model(settings, data, settings.model, guess=True)
    if artefact.kind == "native":
        raise InputError(f"{artefact.name} is a bundle already: give its checkpoint or ONNX file")
    card = artefact.described()
    protocol, fold = (
        (settings.protocol, settings.fold) if isinstance(settings, SplitSettings) else (None, None)
    )
    adopted, asked = data.own.adopted(card), protocol is not None or fold is not None
    split = adopted.split.changed(protocol, fold) if asked else adopted.split
    unbound = adopted != card or not card.trained or card.steps[-1:] == ({"step": "adopt"},)
    if split != adopted.split and not unbound:
        raise InputError(
            f"{artefact.name} was trained under the split '{card.split}', and another's test beats "
            "overlap its training beats: leave out --protocol and --fold"
        )
    return _with_card(artefact, replace(adopted, split=split))
