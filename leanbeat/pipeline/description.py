"""The card of a model that has none, from the options, the data, and what the model gives."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from leanbeat.base.errors import InputError
from leanbeat.ecg.aami import SYMBOLS
from leanbeat.ecg.beats import OWN
from leanbeat.ecg.card import FROM_ONNX, Card
from leanbeat.ecg.datasets import targets
from leanbeat.ecg.datasets.own import check_targets
from leanbeat.ecg.datasets.targets import Names, Seen, listed
from leanbeat.ecg.outputs import Classes, Labels, Part, Shape, Values, of_parts
from leanbeat.ecg.splits import Split
from leanbeat.ecg.windows.cut import InputRecipe
from leanbeat.ecg.windows.inputs import is_window, joined_shape
from leanbeat.pipeline.data.own import OwnData
from leanbeat.pipeline.data.source import Source
from leanbeat.settings.shared import Description

_CUTTING = ("fs", "before", "lead", "scaling")


def _given(settings: Description, names: tuple[str, ...]) -> list[str]:
    return [f"--{name}" for name in names if getattr(settings, name) is not None]


def described(settings: Description) -> list[str]:
    """The options that were given to say what a model takes and gives."""
    return _given(settings, ("shape", "classes", "output", *_CUTTING))


def layouts(settings: Description, data: Source) -> list[tuple[Shape, ...]]:
    """The shapes that its inputs may have, the likeliest first."""
    if data.own.file is not None and not settings.shape:
        return data.own.file.layouts()
    shape = settings.shape or InputRecipe().shape
    return [(shape,), (shape[::-1],)]


def _cut_about_peaks(settings: Description, window: InputRecipe) -> InputRecipe:
    leads = window.signals
    if leads > 1 and len(settings.lead or ()) != leads:
        raise InputError(f"the model takes {leads} leads: name them, in order, with --lead")
    usual = InputRecipe.about_peaks(window.samples, settings.fs)
    return replace(
        usual,
        before=usual.before if settings.before is None else settings.before,
        leads=settings.lead or usual.leads,
        scaling=settings.scaling or usual.scaling,
        every_lead=leads > 1,
        channels_last=window.channels_last,
    )


def _recipe(settings: Description, data: Source, shapes: Sequence[Shape]) -> InputRecipe:
    window, cutting = InputRecipe.given_shape(joined_shape(shapes)), _given(settings, _CUTTING)
    if data.own.file is not None and cutting:
        raise InputError(f"the windows of {data.own.path} are already cut: leave out {cutting[0]}")
    if data.own.file is not None:
        return window
    if len(shapes) > 1 or len(shapes[0]) > 2:
        takes = "several inputs" if len(shapes) > 1 else f"windows of shape {shapes[0]}"
        raise InputError(
            f"the model takes {takes}, which cannot be cut from records: "
            "give --data a .npz file that holds them as x, x1 and so on"
        )
    if window.signals > 1 and not cutting and data.own.path is None:
        return window
    return _cut_about_peaks(settings, window)


def _class_names(
    named: Names, y: np.ndarray | None, data: Source, count: int | None, trained: bool
) -> Names:
    """Of a model with `count` classes, or with as many as the data needs."""
    if named:
        return named
    if y is None:
        annotated = data.own.file is None and count in (None, 4, 5)
        return tuple(SYMBOLS)[: count or 4] if annotated else tuple(map(str, range(count or 0)))
    labels = np.unique(y).tolist()
    if all(label.lstrip("-").isdecimal() for label in labels):
        return tuple(map(str, range(count) if count else sorted(map(int, labels))))
    if trained:
        raise InputError(
            f"{data.own.path} labels its windows by name ({listed(labels)}), and nothing says "
            "which output is which: name the model's outputs, in order, with --classes"
        )
    return tuple(labels)


def _counted(names: Names, count: int) -> Names:
    if len(names) != count:
        raise InputError(
            f"the model has {count} outputs, and {len(names)} classes are named "
            f"({listed(names)}): give one name for each, with --classes"
        )
    return names


def _part(
    seen: Seen, kind: str | None, y: np.ndarray | None, named: Names, data: Source, trained: bool
) -> Part:
    kind = kind or targets.kind_of(seen, y, len(named))
    if kind == Values.kind:
        return Values(seen.shape)
    axis = targets.axis_of(seen, kind, y, len(named))
    width = 1 if axis is None else seen.shape[axis]
    probabilities = seen.sigmoid or seen.softmax_axis is not None
    if kind == Labels.kind:
        names = _counted(named or tuple(map(str, range(width))), width)
        return Labels(seen.shape, names, axis, probabilities)
    text = None if y is None else targets.label_text(y, data.own.path)
    if width > 1:
        names = _counted(_class_names(named, text, data, width, trained), width)
        return Classes(seen.shape, names, axis, seen.softmax_axis is not None)
    if len(named) == 1:
        named = (f"not {named[0]}", named[0])
    two_numbers = text is not None and len(np.unique(text)) == 2  # such as -1 and 1
    names = _class_names(named, text, data, None if two_numbers else 2, trained)
    return Classes(seen.shape, _counted(names, 2), None, probabilities)


def _named_classes(settings: Description, data: Source) -> Names:
    return settings.classes or (data.own.file.classes if data.own.file is not None else ())


def _parts(settings: Description, data: Source, seen: Sequence[Seen], trained: bool) -> list[Part]:
    """--classes names those of the first output."""
    file, count = data.own.file, len(seen)
    if settings.output and len(settings.output) != count:
        raise InputError(
            f"the model has {count} outputs: give --output a kind for each, parted by commas"
        )
    if file is not None:
        check_targets(file, count)
    return [
        _part(
            own,
            settings.output[index] if settings.output else None,
            file.targets[index] if file is not None and file.targets else None,
            () if index else _named_classes(settings, data),
            data,
            trained,
        )
        for index, own in enumerate(seen)
    ]


def _assumption(recipe: InputRecipe, gives: str) -> str:
    return (
        f"ASSUMED: that the model takes lead {recipe.leads[0]} at {recipe.fs_hz:.4g} Hz, with "
        f"the R peak at sample {recipe.before}, scaled to zero mean and unit variance, and "
        f"gives {gives}. If not, give its own windows with --data FILE, or use "
        "--fs, --before, --lead, --scaling and --classes."
    )


def new_card(
    settings: Description,
    data: Source,
    shapes: Sequence[Shape],
    seen: Sequence[Seen],
    trained: bool,
) -> Card:
    """Of a network whose inputs have `shapes`."""
    recipe, parts = _recipe(settings, data, shapes), _parts(settings, data, seen, trained)
    plain, classes, is_cut = of_parts(parts).one_class, parts[0].names, recipe.cut != "given"
    annotated = is_cut and plain and set(classes) <= SYMBOLS.keys()
    if is_cut and settings.classes and data.own.path is None:
        data.own = OwnData(data.databases.folder("aami"))
    if is_cut and trained and not _given(settings, _CUTTING) and (annotated or data.own.path):
        data.warnings.append(_assumption(recipe, ", ".join(classes) or str(parts[0])))
    card = Card(
        FROM_ONNX,
        {"softmax": parts[0].probabilities} if plain else {},
        classes,
        recipe,
        Split(),
        trained,
        task="aami" if annotated and not recipe.every_lead else OWN,
        inputs=() if is_window(shapes) else tuple(shapes),
        outputs=() if plain else tuple(parts),
    )
    return card.after("adopt") if trained else card


def for_own_data(card: Card, settings: Description, data: Source) -> Card:
    """One of our models, untrained, with the windows and the classes of the user's data."""
    file = data.own.file
    if settings.output not in (None, (Classes.kind,)):
        raise InputError(f"{card.architecture} gives one class: use a network of your own")
    if file is not None or settings.shape or _given(settings, ("fs", "before", "scaling")):
        shapes = layouts(settings, data)[0]
        if not is_window(shapes):
            raise InputError(f"{card.architecture} takes one input, (windows, leads, samples)")
        card = replace(card, input=replace(_recipe(settings, data, shapes), channels_last=False))
    elif settings.lead:
        card = replace(card, input=replace(card.input, leads=settings.lead))
    if file is not None and len(file.targets) != 1:
        raise InputError(f"training needs one label for each window: give {file.path} a y")
    if file is not None or settings.classes:
        text = None if file is None else targets.class_text(file.targets[0], file.path)
        names = _class_names(_named_classes(settings, data), text, data, None, trained=False)
        if len(names) < 2:
            raise InputError("a classifier needs 2 classes or more, with an output for each")
        card = replace(card, classes=names)
    return card


def described_again(card: Card, settings: Description, name: str) -> Card:
    """The options may repeat what a card says, or say how windows that came ready were cut."""
    recipe = card.input
    if recipe.cut == "given" and _given(settings, _CUTTING) and not card.inputs:
        card = replace(card, input=(recipe := _cut_about_peaks(settings, recipe)))
    elif not card.foreign and described(settings):
        raise InputError(f"{name} says what it takes and gives: leave out {described(settings)[0]}")
    said = {
        "shape": (recipe.shape, recipe.shape[::-1]),
        "classes": (card.classes, card.classes[1:] if card.output.size == 1 else None),
        "output": (tuple(part.kind for part in card.output.parts),),
    }
    if recipe.cut != "given":
        cut = (recipe.fs_hz, recipe.before, recipe.leads, recipe.scaling)
        said |= {option: (value,) for option, value in zip(_CUTTING, cut, strict=True)}  # type: ignore[misc]
    for flag in described(settings):
        if getattr(settings, flag[2:]) not in said.get(flag[2:], ()):
            raise InputError(f"{name} says what it takes and gives: leave out {flag}")
    return card
