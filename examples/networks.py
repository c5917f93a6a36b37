"""Three networks unlike leanbeat's own, written as their users would write them.

    leanbeat train --model examples/networks.py:Separable --out runs/separable

Each takes (batch, 1, samples) and gives four logits.
"""

from __future__ import annotations

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.nn.utils.parametrizations import weight_norm


class SeparableBlock(nn.Module):
    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        self.depthwise = nn.Conv1d(inputs, inputs, 7, 2, 3, groups=inputs, bias=False)
        self.pointwise = nn.Conv1d(inputs, outputs, 1, bias=False)
        self.norm = nn.BatchNorm1d(outputs)
        self.squeeze = nn.Linear(outputs, outputs // 4)
        self.excite = nn.Linear(outputs // 4, outputs)

    def forward(self, x: Tensor) -> Tensor:
        x = functional.relu(self.norm(self.pointwise(self.depthwise(x))))
        batch, channels, _ = x.shape
        gate = torch.sigmoid(self.excite(self.squeeze(x.mean(-1)).relu()))
        return x * gate.view(batch, channels, 1)


class Separable(nn.Module):
    """Depthwise-separable convolutions with squeeze-and-excitation."""

    def __init__(self) -> None:
        super().__init__()
        self.stem = nn.Sequential(nn.Conv1d(1, 32, 9, 2, 4), nn.BatchNorm1d(32), nn.ReLU())
        self.blocks = nn.Sequential(
            *(SeparableBlock(c, d) for c, d in ((32, 64), (64, 96), (96, 96)))
        )
        self.head = nn.Linear(96, 4)

    def forward(self, x: Tensor) -> Tensor:
        return self.head(self.blocks(self.stem(x)).mean(dim=2))


class CausalBlock(nn.Module):
    def __init__(self, inputs: int, outputs: int, dilation: int) -> None:
        super().__init__()
        self.reach = 4 * dilation
        self.conv = weight_norm(nn.Conv1d(inputs, outputs, 5, 1, self.reach, dilation))
        self.skip = nn.Conv1d(inputs, outputs, 1) if inputs != outputs else nn.Identity()

    def forward(self, x: Tensor) -> Tensor:
        y = self.conv(x)[:, :, : -self.reach].relu()
        return (functional.dropout(y, 0.05, self.training) + self.skip(x)).relu()


class Tcn(nn.Module):
    """Dilated causal convolutions, read at the last step."""

    def __init__(self) -> None:
        super().__init__()
        self.stem = nn.Conv1d(1, 16, 5, 2, 2)
        self.blocks = nn.Sequential(*(CausalBlock(32 if i else 16, 32, 2**i) for i in range(4)))
        self.head = nn.Linear(32, 4)

    def forward(self, x: Tensor) -> Tensor:
        assert x.dim() == 3
        return self.head(self.blocks(self.stem(x))[:, :, -1])


class CnnGru(nn.Module):
    """Convolutions, and a GRU over what they find."""

    def __init__(self) -> None:
        super().__init__()
        self.features = nn.Sequential()
        for inputs, outputs in ((1, 32), (32, 48)):
            conv = nn.Conv1d(inputs, outputs, 7, 2, 3)
            self.features.extend([conv, nn.BatchNorm1d(outputs), nn.ReLU(), nn.MaxPool1d(2)])
        self.gru = nn.GRU(48, 48, batch_first=True)
        self.head = nn.Linear(48, 4)

    def forward(self, x: Tensor) -> Tensor:
        start = torch.zeros(1, x.size(0), 48).to(x.device)
        _, last = self.gru(self.features(x).transpose(1, 2), start)
        return self.head(last[-1])
