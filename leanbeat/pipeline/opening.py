"""From a command's MODEL and its options to an artefact whose card suits the data at hand."""

from __future__ import annotations

from argparse import Namespace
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
from leanbeat.pipeline.source import Source

if TYPE_CHECKING:
    from torch import nn

_CUTTING = ("fs", "before", "lead", "scaling")


def _given(args: Namespace, names: tuple[str, ...]) -> list[str]:
    return [f"--{name}" for name in names if getattr(args, name) is not None]


def described(args: Namespace) -> list[str]:
    """The options that were given to say what a model takes and gives."""
    return _given(args, ("shape", "classes", *_CUTTING))


def _shape(args: Namespace, data: Source) -> tuple[int, int]:
    if args.shape:
        return args.shape
    if data.file is not None:
        return data.file.windows.shape[1], data.file.windows.shape[2]
    return InputRecipe().shape


def _recipe(args: Namespace, data: Source, shape: tuple[int, int]) -> InputRecipe:
    (leads, samples), cutting = shape, _given(args, _CUTTING)
    if data.file is not None and cutting:
        raise InputError(f"the windows of {data.path} are already cut: leave out {cutting[0]}")
    if data.file is not None or (leads > 1 and not cutting and data.path is None):
        return InputRecipe.given(leads, samples)
    if leads > 1 and len(args.lead or ()) != leads:
        raise InputError(f"the model takes {leads} leads: name them, in order, with --lead")
    usual = InputRecipe.about_peaks(samples, args.fs)
    return replace(
        usual,
        before=usual.before if args.before is None else args.before,
        leads=args.lead or usual.leads,
        scaling=args.scaling or usual.scaling,
        every_lead=leads > 1,
    )


def _classes(args: Namespace, data: Source, count: int | None, trained: bool) -> tuple[str, ...]:
    """Of a model with `count` outputs, or with as many as the data needs."""
    file = data.file
    labels = [] if file is None else np.unique(file.labels).tolist()
    numbered = all(label.lstrip("-").isdecimal() for label in labels)
    if args.classes:
        names = args.classes
    elif file is not None and file.classes:
        names = file.classes
    elif file is None and count in (None, 4, 5):
        names = tuple(SYMBOLS)[: count or 4]
    elif numbered:
        names = tuple(map(str, range(count) if count else sorted(map(int, labels))))
    elif trained:
        raise InputError(
            f"{data.path} labels its windows by name ({', '.join(labels[:8])}), and nothing says "
            "which output is which: name the model's outputs, in order, with --classes"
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


def for_own_data(card: Card, args: Namespace, data: Source) -> Card:
    """One of our models, untrained, with the windows and the classes of the user's data."""
    if data.file is not None or args.shape or _given(args, ("fs", "before", "scaling")):
        card = replace(card, input=_recipe(args, data, _shape(args, data)))
    elif args.lead:
        card = replace(card, input=replace(card.input, leads=args.lead))
    if data.file is not None or args.classes:
        card = replace(card, classes=_classes(args, data, None, trained=False))
    return card


def _card(
    args: Namespace, data: Source, shape: tuple[int, int], outputs: np.ndarray, trained: bool
) -> Card:
    """Of a network that does not describe itself, and that gave `outputs` for some noise."""
    recipe = _recipe(args, data, shape)
    classes = _classes(args, data, outputs.shape[1], trained)
    annotated = recipe.cut != "given" and set(classes) <= SYMBOLS.keys()
    if recipe.cut != "given" and args.classes and data.path is None:
        data.path = data.folder("aami")
    if (
        recipe.cut != "given"
        and trained
        and not _given(args, _CUTTING)
        and (annotated or data.path)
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


def _from_network(args: Namespace, data: Source, model: str | nn.Module) -> Artefact:
    from leanbeat.train.checkpoint import Checkpoint, load_checkpoint
    from leanbeat.train.custom.capture import checked_output, plain_copy, trace
    from leanbeat.train.custom.state_files import is_checkpoint, load_weights

    name = model if isinstance(model, str) else type(model).__name__
    network, trained = factory.build(model, args) if isinstance(model, str) else (model, True)
    if args.weights and is_checkpoint(args.weights):
        held = load_checkpoint(args.weights, plain_copy(network))
        return Artefact(name, "checkpoint", args.weights, held)
    if args.weights and not isinstance(model, str):
        raise InputError("a network that is given itself has its weights: leave out `weights`")
    if args.weights:
        load_weights(network, args.weights, name)
    network, shape = plain_copy(network), _shape(args, data)
    InputRecipe.given(*shape)  # which checks its limits
    fix = "give windows that are cut as its own were, or their shape with --shape LEADS,SAMPLES"
    outputs = checked_output(network, shape, name, fix).numpy()
    card, traced = _card(args, data, shape, outputs, trained), trace(network, shape)
    if isinstance(traced, str):
        remark(
            f"{name} cannot be stored as a graph ({traced}). Its engines will stand alone, but "
            "its checkpoints will open only as --weights of this same network."
        )
        card = replace(card, architecture=EXTERNAL, settings=card.settings | {"why": traced})
    else:
        card, network = replace(card, architecture=TRACED), traced
    return Artefact(name, "checkpoint", args.weights, Checkpoint(network, card))


def _with_card(artefact: Artefact, card: Card) -> Artefact:
    if card == artefact.card:
        return artefact
    if artefact.kind == "checkpoint":
        return replace(artefact, held=replace(artefact.checkpoint, card=card))
    return replace(artefact, told=card)


def _from_engine(artefact: Artefact, args: Namespace, data: Source) -> Artefact:
    runner = artefact.runner()
    leads, samples = runner.input_shape
    if args.shape not in (None, (leads, samples)):
        raise InputError(f"{artefact.name} takes {leads},{samples}: leave out --shape")
    if len(runner.input_shapes) > 1 and data.file is None:
        raise InputError(
            f"{artefact.name} has several inputs, which cannot be cut from records: give --data a "
            f"file whose windows hold them back to back, {samples} values in all"
        )
    outputs = runner(data.examples(None, runner.input_shape, 3)[0])
    if outputs.ndim != 2:
        raise InputError(
            f"{artefact.name} gives {outputs.shape} for 3 windows: export it with one output, "
            "(batch, classes)"
        )
    return _with_card(artefact, _card(args, data, (leads, samples), outputs, True))


def open_model(
    args: Namespace, data: Source, model: str | nn.Module | None = None, *, guess: bool = False
) -> Artefact:
    """An engine with no card gets one if its inputs are described, or if it must be guessed."""
    model, alone = args.model if model is None else model, len(getattr(args, "models", ())) < 2
    if not isinstance(model, str) or factory.is_reference(model):
        return _from_network(args, data, model)
    artefact = resolve(model)
    if args.weights and alone:
        raise InputError(f"--weights goes with --model package.module:factory, and not {model}")
    given = described(args)
    if artefact.card is None and (guess or given or data.file is not None):
        return _from_engine(artefact, args, data)
    card = artefact.card  # a user's network may be described again, as it was the first time
    if card and given and alone and not (card.foreign and args.classes in (None, card.classes)):
        raise InputError(f"{model} says what it takes and gives: leave out {given[0]}")
    return artefact


def open_to_fit(args: Namespace, data: Source) -> Artefact:
    """With a card whose split is of the data that it will be fitted or calibrated on."""
    artefact = open_model(args, data, guess=True)
    if artefact.kind == "native":
        raise InputError(f"{artefact.name} is a bundle already: give its checkpoint or ONNX file")
    card = artefact.described()
    protocol, fold = getattr(args, "protocol", None), getattr(args, "fold", None)
    adopted, asked = data.adopted(card), protocol is not None or fold is not None
    split = adopted.split.changed(protocol, fold) if asked else adopted.split
    unbound = adopted != card or not card.trained or card.steps[-1:] == ({"step": "adopt"},)
    if split != adopted.split and not unbound:
        raise InputError(
            f"{artefact.name} was trained under the split '{card.split}', and another's test beats "
            "overlap its training beats: leave out --protocol and --fold"
        )
    return _with_card(artefact, replace(adopted, split=split))
