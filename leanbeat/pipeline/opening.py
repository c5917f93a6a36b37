"""From a command's MODEL and its options to an artefact whose card suits the data at hand."""

from __future__ import annotations

import tempfile
import weakref
from dataclasses import replace
from itertools import chain
from pathlib import Path
from shutil import rmtree
from typing import TYPE_CHECKING

import numpy as np

from leanbeat.base.errors import InputError
from leanbeat.console import remark
from leanbeat.deploy.artefact import FLOAT_ONNX, Artefact, resolve
from leanbeat.ecg.card import EXTERNAL, TRACED, Card
from leanbeat.ecg.datasets.targets import Seen
from leanbeat.ecg.outputs import Shape, split_outputs
from leanbeat.ecg.splits import GIVEN
from leanbeat.ecg.windows.cut import InputRecipe
from leanbeat.ecg.windows.inputs import joined_shape
from leanbeat.pipeline import factory
from leanbeat.pipeline.data.source import Source
from leanbeat.pipeline.description import described, described_again, layouts, new_card
from leanbeat.settings.shared import Description, ModelSettings, SplitSettings

if TYPE_CHECKING:
    from torch import nn

_PROBES = 16
_MOVES = ("Identity", "Reshape", "Flatten", "Squeeze", "Unsqueeze", "Transpose", "Gather", "Cast")
_MOVES_IN_INT8 = ("QuantizeLinear", "DequantizeLinear")


def _from_network(settings: Description, data: Source, model: str | nn.Module) -> Artefact:
    from leanbeat.train.checkpoint import Checkpoint, load_checkpoint
    from leanbeat.train.custom import inspection
    from leanbeat.train.custom.adapt import adapted
    from leanbeat.train.custom.capture import plain_copy, trace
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
    network, possible = plain_copy(network), layouts(settings, data)
    InputRecipe.given_shape(joined_shape(possible[0]))  # which checks its limits
    fix = "give windows that are cut as its own were, or their shape with --shape LEADS,SAMPLES"
    shapes = inspection.input_shapes(network, possible, name, fix)
    card = new_card(settings, data, shapes, inspection.outputs_seen(network, shapes, name), trained)
    traced = trace(network, *shapes)
    if isinstance(traced, str):
        inspection.check_batch_of_one(network, shapes, name)
        remark(
            f"{name} cannot be stored as a graph ({traced}). Its engines will stand alone, but "
            "its checkpoints will open only as --weights of this same network."
        )
        card = replace(card, architecture=EXTERNAL, settings=card.settings | {"why": traced})
    else:
        card, network = replace(card, architecture=TRACED), traced
    masks = inspection.masks_of(network) if trained else {}
    held = Checkpoint(adapted(network, shapes), card, masks)
    return Artefact(name, "checkpoint", settings.weights, held, code=code)


def _with_card(artefact: Artefact, card: Card) -> Artefact:
    if card == artefact.card:
        return artefact
    if artefact.kind == "checkpoint":
        return replace(artefact, held=replace(artefact.checkpoint, card=card))
    return replace(artefact, told=card)


def _fixed_shapes(
    declared: list[list[int]], name: str, settings: Description, data: Source
) -> tuple[Shape, ...]:
    """A length that an ONNX file leaves free is that of --shape, or of the data."""
    if not settings.shape and data.own.file is None:
        raise InputError(
            f"{name} leaves the size of its windows free: give it with --shape LEADS,SAMPLES, or "
            "give the windows with --data FILE"
        )
    possible = layouts(settings, data)
    for shapes in possible:
        sides = zip(chain(*declared), chain(*shapes), strict=False)
        ranks = list(map(len, shapes)) == list(map(len, declared))
        if ranks and all(own in (0, given) for own, given in sides):
            return shapes
    return possible[0]  # which is then refused, with both shapes named


def _runnable(artefact: Artefact, settings: Description, data: Source) -> Artefact:
    """The ONNX file itself, or a copy if it has a free length or needs tidying to run at all."""
    from leanbeat.deploy.foreign import outline, tidied_copy

    found = outline(artefact.file)
    if not (found.free or found.untidy):
        return artefact
    shapes = _fixed_shapes(found.inputs, artefact.name, settings, data) if found.free else None
    folder = tempfile.mkdtemp()
    weakref.finalize(artefact, rmtree, folder, ignore_errors=True)  # every copy holds `artefact`
    tidied_copy(artefact.file, Path(folder, FLOAT_ONNX), shapes)
    return Artefact(artefact.name, "onnx", Path(folder, FLOAT_ONNX), original=artefact)


def _ends_in_sigmoid(artefact: Artefact, output: int) -> bool | None:
    """None where there is no graph to tell by."""
    if artefact.kind == "native":
        return None
    makers = artefact.graph.makers
    node = makers.get(list(artefact.graph.outputs)[output])
    while node is not None and node.op_type in _MOVES + _MOVES_IN_INT8:
        node = makers.get(node.input[0])
    return node is not None and node.op_type in ("Sigmoid", "QLinearSigmoid")


def _from_engine(artefact: Artefact, settings: Description, data: Source) -> Artefact:
    runner = artefact.runner()
    shape, output_shapes = runner.input_shape, runner.output_shapes
    if settings.shape not in (None, shape, shape[::-1]):
        raise InputError(f"{artefact.name} takes {shape[0]},{shape[1]}: leave out --shape")
    rows = runner.rows(np.random.default_rng(0).standard_normal((_PROBES, *shape), np.float32))
    outputs = split_outputs(rows, output_shapes or [rows.shape[1:]])
    each = outputs if isinstance(outputs, tuple) else (outputs,)
    seen = [Seen.of(own, _ends_in_sigmoid(artefact, n)) for n, own in enumerate(each)]
    return _with_card(artefact, new_card(settings, data, runner.input_shapes, seen, True))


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
    if artefact.kind == "onnx":
        artefact = _runnable(artefact, settings, data)
    given, card = described(settings), artefact.card
    if card is None:
        wanted = guess or given or data.own.file is not None
        return _from_engine(artefact, settings, data) if wanted else artefact
    return _with_card(artefact, described_again(card, settings, model)) if alone else artefact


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
    if asked and adopted.split.protocol == GIVEN:
        raise InputError(
            "a validation set of your own is the split: leave out --protocol and --fold"
        )
    split = adopted.split.changed(protocol, fold) if asked else adopted.split
    unbound = adopted != card or not card.trained or card.steps[-1:] == ({"step": "adopt"},)
    if split != adopted.split and not unbound:
        raise InputError(
            f"{artefact.name} was trained under the split '{card.split}', and another's test beats "
            "overlap its training beats: leave out --protocol and --fold"
        )
    return _with_card(artefact, replace(adopted, split=split))
