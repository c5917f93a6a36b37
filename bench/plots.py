"""Confusion matrices, weight histograms, Grad-CAM maps and Pareto fronts, as PNG files."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from leanbeat.ecg.metrics.scores import quality, quality_title

_DPI = 100
_ACROSS = 3  # matrices in a row


class Explained(NamedTuple):
    title: str
    signal: np.ndarray  # (samples,)
    maps: np.ndarray  # (layers, samples), from 0 to 1


def confusions(matrices: Mapping[str, np.ndarray], classes: Sequence[str], path: Path) -> None:
    """Each cell holds its count, and is shaded by its share of its row."""
    rows = -(-len(matrices) // _ACROSS)
    figure = Figure((3.3 * _ACROSS, 3.2 * rows), layout="constrained")
    for index, (title, counts) in enumerate(matrices.items(), 1):
        axes = figure.add_subplot(
            rows, _ACROSS, index, title=title, xlabel="called", ylabel="truth"
        )
        shares = counts / counts.sum(axis=1, keepdims=True).clip(min=1)
        axes.imshow(shares, cmap="Blues", vmin=0, vmax=1)
        axes.set_xticks(range(len(classes)), classes, parse_math=False)
        axes.set_yticks(range(len(classes)), classes, parse_math=False)
        for (row, column), count in np.ndenumerate(counts):
            ink = "white" if shares[row, column] > 0.5 else "black"
            axes.text(column, row, f"{count:,}", ha="center", va="center", color=ink, size=9)
    figure.savefig(path, dpi=_DPI)


def histograms(weights: Mapping[str, np.ndarray], path: Path) -> None:
    """Side by side on the same axes. Zeros are counted in the title, and not drawn."""
    figure = Figure((4.5 * len(weights), 3.2), layout="constrained")
    reach = max(float(np.abs(values).max()) for values in weights.values()) or 1.0
    panels = figure.subplots(1, len(weights), sharex=True, sharey=True, squeeze=False)[0]
    for axes, (title, values) in zip(panels, weights.items(), strict=True):
        axes.hist(values[values != 0], bins=121, range=(-reach, reach), log=True)
        axes.set(title=f"{title}: {np.mean(values == 0):.1%} are zero", xlabel="weight")
    panels[0].set_ylabel("non-zero weights")
    figure.savefig(path, dpi=_DPI)


def attention(beats: Sequence[Explained], fs_hz: float, path: Path) -> None:
    """A column for each beat: its signal, and below it a band for each layer."""
    figure = Figure((1 + 2.6 * len(beats), 4.6), layout="constrained")
    for index, (title, signal, maps) in enumerate(beats):
        top = figure.add_subplot(2, len(beats), index + 1, title=title, yticks=[])
        top.plot(np.arange(len(signal)) / fs_hz, signal, color="black", linewidth=1)
        below = figure.add_subplot(2, len(beats), len(beats) + index + 1, sharex=top)
        extent = (0, len(signal) / fs_hz, len(maps) + 0.5, 0.5)
        image = below.imshow(maps, "magma", aspect="auto", extent=extent, vmin=0, vmax=1)
        below.set(xlabel="seconds", ylabel="" if index else "layer", yticks=range(1, len(maps) + 1))
        if index == len(beats) - 1:
            figure.colorbar(image, ax=below, label="Grad-CAM")
    figure.savefig(path, dpi=_DPI)


def pareto(
    rows: Sequence[Mapping[str, Any]], limits: Mapping[str, float | None], path: Path
) -> None:
    """The score against size and against speed. What lies past a limit is shaded."""
    figure = Figure((10, 4.2 + 0.2 * -(-len(rows) // 3)), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)
    costs = (("bytes", 1e3, "weights, kB"), ("latency_us", 1.0, "latency, \N{MICRO SIGN}s"))
    if all(row.get("instructions") for row in rows):  # of a microcontroller
        costs = (("flash_bytes", 1e3, "flash, kB"), ("instructions", 1e3, "thousand instructions"))
    for axes, (key, unit, label) in zip(panels, costs, strict=True):
        ordered = sorted(rows, key=lambda row: row[key])
        best = np.maximum.accumulate([100 * quality(row) for row in ordered])
        axes.step([row[key] / unit for row in ordered], best, where="post", color="0.6", lw=1)
        for index, row in enumerate(rows):
            shape = (
                {"marker": "*", "ms": 15} if row["chosen"] else {"marker": "os"[index // 10 % 2]}
            )
            name = row["name"] if axes is panels[0] else None
            axes.plot(row[key] / unit, 100 * quality(row), ls="", label=name, **shape)
        axes.set(xscale="log", xlabel=label)
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.xaxis.set_major_formatter("{x:,g}")
        axes.xaxis.set_minor_formatter(NullFormatter())
        if limit := limits[key]:
            axes.axvline(limit / unit, color="firebrick", lw=1)
            axes.set_xlim(axes.get_xlim())
            axes.axvspan(limit / unit, axes.get_xlim()[1], color="firebrick", alpha=0.07)
        axes.axhline(100 * (limits["macro_f1"] or 0), color="firebrick", lw=1)
    for axes in panels:
        axes.set_ylim(axes.get_ylim())
        axes.axhspan(
            axes.get_ylim()[0], 100 * (limits["macro_f1"] or 0), color="firebrick", alpha=0.07
        )
    panels[0].set_ylabel(f"{quality_title(rows[0])} on validation beats, %")
    figure.suptitle("The star is the choice. The shaded parts are outside the budget.", size=10)
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    figure.savefig(path, dpi=_DPI)
