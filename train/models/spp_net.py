"""ECG-SPP-net: Applied Sciences 8:1590 (2018).

Two sigmoid convolutions, then a pooling pyramid that gives 7 values a channel at any length.

- A level of n bins over a samples has the paper's window ceil(a/n) and stride floor(a/n). So up to
  n - 2 samples at the end fall in no bin, unlike in adaptive pooling. Table 1's own window sizes
  do not give 7 values, and are not followed.
- "Fully connected, 84" is read as a hidden layer of 84 units, ahead of the classifier.
- The paper draws the first weights from 0 to 1, which saturates every sigmoid. They start at
  Glorot's scale for sigmoids instead.
- The paper trains on one beat at a time, because their lengths differ. Here a batch may be padded
  with NaN (see `ecg.windows.ragged`), and each beat gets the logits that it would get alone.

Without `pyramid` it is the paper's first control, for one fixed length.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from leanbeat.train.models import scaled

KERNEL = 5
CHANNELS = (6, 12)
LEVELS = (1, 2, 4)
HIDDEN = 84
_SIGMOID_GAIN = 4.0  # one over its slope at zero


@dataclass(frozen=True)
class Settings:
    width: float = 1.0
    pyramid: bool = True


def _convolved(samples: Tensor | int) -> Tensor | int:
    """What is left of a length after both convolutions and the pooling between them."""
    return (samples - KERNEL + 1) // 2 - KERNEL + 1


def pyramid(x: Tensor) -> Tensor:
    """(batch, channels, any length) -> (batch, channels, 7)."""
    length, bins = x.shape[2], []
    for n in LEVELS:
        window, stride = (length + n - 1) // n, length // n
        bins += [x[:, :, i * stride : i * stride + window].amax(dim=2) for i in range(n)]
    return torch.stack(bins, dim=2)


def padded_pyramid(x: Tensor, lengths: Tensor) -> Tensor:
    """The same, over the first `lengths` samples of each beat."""
    (batch, channels, longest), bins = x.shape, []
    for n in LEVELS:
        window, stride = (lengths + n - 1) // n, lengths // n
        # A beat with a shorter window than the longest repeats that window's last sample.
        within = torch.arange(-(-longest // n), device=x.device).minimum(window[:, None] - 1)
        places = (torch.arange(n, device=x.device) * stride[:, None])[..., None] + within[:, None]
        taken = x.gather(2, places.view(batch, 1, -1).expand(-1, channels, -1))
        bins.append(taken.view(batch, channels, n, -1).max(dim=3).values)
    return torch.cat(bins, dim=2)


class Network(nn.Module):
    def __init__(self, settings: Settings, shape: tuple[int, int], classes: int) -> None:
        super().__init__()
        first, second = (scaled(channels, settings.width) for channels in CHANNELS)
        self.pyramid = settings.pyramid
        self.conv1 = nn.Conv1d(shape[0], first, KERNEL)
        self.pool = nn.MaxPool1d(2)
        self.conv2 = nn.Conv1d(first, second, KERNEL)
        bins = sum(LEVELS) if settings.pyramid else int(_convolved(shape[1])) // 2
        self.hidden = nn.Linear(second * bins, scaled(HIDDEN, settings.width))
        self.head = nn.Linear(self.hidden.out_features, classes)
        for layer in (self.conv1, self.conv2, self.hidden):
            nn.init.xavier_uniform_(layer.weight, _SIGMOID_GAIN)

    def forward(self, x: Tensor) -> Tensor:
        lengths = None
        if not torch.jit.is_tracing() and x[:, 0, -1].isnan().any():
            lengths = x[:, 0].isfinite().sum(dim=1)
            x = x[:, :, : int(lengths.max())].nan_to_num()
        # A sigmoid keeps the order of values, so pooling first gives the same for less work.
        x = self.conv2(self.pool(self.conv1(x)).sigmoid())
        if not self.pyramid:
            x = self.pool(x)
        elif lengths is None:
            x = pyramid(x)
        else:
            x = padded_pyramid(x, torch.as_tensor(_convolved(lengths)))
        return self.head(self.hidden(x.sigmoid().flatten(1)).sigmoid())


GROUPS = {
    "network": ("conv1.weight", "head.weight"),
    "block": ("conv2.weight", "hidden.weight"),
    "block-first": ("conv2.weight",),
}
