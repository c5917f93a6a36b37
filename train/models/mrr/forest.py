"""LightGBM's trees as tensors, so that they are stored, exported and run like any other layer.

A split is a ramp, a hundredth of its feature's spread wide, and not a step. Two engines round a
network's features differently, and on a step that would flip a few trees in every thousand strips.
Off the ramps, the outputs are LightGBM's own.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from leanbeat.ecg.beats import Beats

RAMP = 0.01
_BOOSTING = {
    "objective": "binary",
    "learning_rate": 0.1,
    "feature_fraction": 0.3,
    "lambda_l2": 1.0,
    "max_bin": 63,
    "use_missing": False,
    "deterministic": True,
    "force_col_wise": True,
    "verbosity": -1,
}
_ONE_CLASS = {"objective": "multiclass", "learning_rate": 0.04, "feature_fraction": 0.15}


class Forest(nn.Module):
    """(batch, features) -> a logit for each of (batch, voters, classes).

    Every tree is filled up to `depth`. Row 2**level - 1 + j of a table is node j of that level,
    and its children are nodes j and j + 2**level of the next.
    """

    feature: Tensor
    threshold: Tensor
    ramp: Tensor
    leaf: Tensor

    def __init__(self, inputs: int, voters: int, classes: int, rounds: int, depth: int) -> None:
        super().__init__()
        self.inputs, self.depth = inputs, depth
        splits = (2**depth - 1, voters, classes, rounds)
        self.register_buffer("feature", torch.zeros(splits, dtype=torch.int32))
        self.register_buffer("threshold", torch.zeros(splits))
        self.register_buffer("ramp", torch.ones(splits))
        self.register_buffer("leaf", torch.zeros(2**depth, voters, classes, rounds))

    @property
    def intact(self) -> bool:
        return bool(((self.feature >= 0) & (self.feature < self.inputs) & (self.ramp > 0)).all())

    def forward(self, features: Tensor) -> Tensor:
        values = self.leaf.flatten(1)[None]  # (batch, nodes of a level, trees)
        for level in reversed(range(self.depth)):
            count = 2**level
            feature, threshold, ramp = (
                table[count - 1 : 2 * count - 1].flatten(1)
                for table in (self.feature, self.threshold, self.ramp)
            )
            rightness = ((features[:, feature.long()] - threshold) / ramp).clamp(0, 1)
            left, right = values[:, :count], values[:, count:]
            # With no Add, which the quantiser would round to 8 bits.
            values = left - rightness * (left - right)
        return values.reshape(-1, *map(int, self.leaf.shape[1:])).sum(dim=3)

    def plant(
        self,
        voter: int,
        label: int,
        trees: list[dict[str, Any]],
        columns: np.ndarray,
        spread: np.ndarray,
    ) -> None:
        """Take over dumped `trees`. Their feature i is our `columns[i]`, and has `spread[i]`."""
        tables = [
            own[:, voter, label] for own in (self.feature, self.threshold, self.ramp, self.leaf)
        ]
        feature, threshold, ramp, leaf = (torch.zeros_like(t, device="cpu").numpy() for t in tables)
        ramp[:] = 1
        for turn, tree in enumerate(trees):
            for level, index, node in _walk(tree, 0, 0, self.depth):
                place = 2**level - 1 + index, turn
                if level == self.depth:
                    leaf[index, turn] = node["leaf_value"]
                elif "split_feature" in node:
                    column, at = node["split_feature"], node["threshold"]
                    feature[place], ramp[place] = columns[column], RAMP * spread[column]
                    # LightGBM splits just beside zero, so a ramp must lead away from zero.
                    threshold[place] = at - ramp[place] if at < 0 else at
        for table, values in zip(tables, (feature, threshold, ramp, leaf), strict=True):
            table.copy_(torch.from_numpy(values))


def _walk(
    node: dict[str, Any], level: int, index: int, depth: int
) -> Iterator[tuple[int, int, dict[str, Any]]]:
    """Every node of the filled tree. An early leaf stands for all below it."""
    yield level, index, node
    if level < depth:
        yield from _walk(node.get("left_child", node), level + 1, index, depth)
        yield from _walk(node.get("right_child", node), level + 1, index + 2**level, depth)


def boost(
    features: np.ndarray,
    train: Beats,
    rounds: int,
    depth: int,
    seed: int,
    start: np.ndarray | None = None,
) -> Iterator[Any]:
    """A LightGBM booster for each label, or one for all classes. They add to the logits `start`."""
    import lightgbm

    settings = _BOOSTING | {
        "max_depth": depth,
        "num_leaves": 2**depth,
        "seed": seed % 2**31,
        "num_threads": torch.get_num_threads(),
        "feature_pre_filter": False,
    }
    data = lightgbm.Dataset(features, np.zeros(len(train)), params=settings, free_raw_data=False)
    if not train.multi_label:
        settings |= _ONE_CLASS | {"num_class": len(train.classes)}
        yield lightgbm.train(settings, data.set_label(train.labels).set_init_score(start), rounds)
        return
    for label, truth in enumerate(train.labels.T):
        if start is not None:
            data.set_init_score(start[:, label].copy())
        yield lightgbm.train(settings, data.set_label(truth.astype(np.float32)), rounds)


def grown(
    features: np.ndarray, train: Beats, rounds: int, depth: int, seed: int, start: np.ndarray | None
) -> Iterator[list[dict[str, Any]]]:
    """The dumped trees of each class or label."""
    for booster in boost(features, train, rounds, depth, seed, start):
        trees = [tree["tree_structure"] for tree in booster.dump_model()["tree_info"]]
        each_round = booster.num_model_per_iteration()
        yield from (trees[first::each_round] for first in range(each_round))
