"""Eight networks of the kinds that ECG projects have, written as their users would write them.

leanbeat knows none of them by name. docs/zoo.md says what it makes of each.
"""

from __future__ import annotations

import torch
from torch import Tensor, nn
from torch.nn import functional


def stage(inputs: int, outputs: int, taps: int, stride: int = 1) -> nn.Sequential:
    conv = nn.Conv1d(inputs, outputs, taps, stride, taps // 2, bias=False)
    return nn.Sequential(conv, nn.BatchNorm1d(outputs), nn.ReLU())


class Residual(nn.Module):
    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        self.first = stage(inputs, outputs, 5, 2)
        self.second = nn.Conv1d(outputs, outputs, 5, padding=2, bias=False)
        self.norm = nn.BatchNorm1d(outputs)
        self.skip = nn.Conv1d(inputs, outputs, 1, 2)

    def forward(self, x: Tensor) -> Tensor:
        return torch.relu(self.norm(self.second(self.first(x))) + self.skip(x))


class TwelveLeadResNet(nn.Module):
    """(batch, 12, 1000) to a logit for each of five diagnoses."""

    def __init__(self) -> None:
        super().__init__()
        self.stem = stage(12, 32, 7, 4)
        self.blocks = nn.Sequential(Residual(32, 48), Residual(48, 64), Residual(64, 96))
        self.head = nn.Linear(96, 5)

    def forward(self, x: Tensor) -> Tensor:
        return self.head(self.blocks(self.stem(x)).mean(dim=2))


class AfDetector(nn.Module):
    """(batch, 1, 1000) to one logit, of shape (batch,)."""

    def __init__(self) -> None:
        super().__init__()
        self.features = nn.Sequential(stage(1, 16, 9, 2), nn.MaxPool1d(2))
        for inputs, outputs in ((16, 32), (32, 48), (48, 64), (64, 64)):
            self.features.extend([stage(inputs, outputs, 7), nn.MaxPool1d(2)])
        self.pool = nn.AdaptiveAvgPool1d(1)
        self.head = nn.Linear(64, 1)

    def forward(self, x: Tensor) -> Tensor:
        return self.head(self.pool(self.features(x)).flatten(1)).squeeze()


class HeartRate(nn.Module):
    """(batch, 1, 512) to beats a minute, of shape (batch, 1)."""

    def __init__(self) -> None:
        super().__init__()
        widths = ((1, 16), (16, 48), (48, 64), (64, 64), (64, 64))
        self.features = nn.Sequential(*(stage(inputs, outputs, 7, 2) for inputs, outputs in widths))
        self.head = nn.Linear(64, 1)

    def forward(self, x: Tensor) -> Tensor:
        return 80 + 25 * self.head(self.features(x).mean(dim=2))


class UNet(nn.Module):
    """(batch, 1, 256) to (batch, 3, 256): each sample is in no QRS, a narrow or a wide one."""

    def __init__(self) -> None:
        super().__init__()
        self.down1 = stage(1, 16, 7)
        self.down2 = stage(16, 32, 7)
        self.bottom = nn.Sequential(stage(32, 64, 7), stage(64, 64, 7))
        self.widen = nn.ConvTranspose1d(64, 32, 4, 4)
        self.up2 = stage(64, 32, 5)
        self.up1 = stage(48, 16, 5)
        self.head = nn.Conv1d(16, 3, 1)

    def forward(self, x: Tensor) -> Tensor:
        fine = self.down1(x)
        coarse = self.down2(functional.max_pool1d(fine, 4))
        y = self.widen(self.bottom(functional.max_pool1d(coarse, 4)))
        y = functional.interpolate(self.up2(torch.cat([y, coarse], 1)), scale_factor=4)
        return self.head(self.up1(torch.cat([y, fine], 1)))


class CnnTransformer(nn.Module):
    """(batch, 1, 128) to four logits, through two layers of PyTorch's own transformer."""

    def __init__(self) -> None:
        super().__init__()
        self.stem = nn.Sequential(stage(1, 32, 7, 4), stage(32, 64, 5, 2))
        self.position = nn.Parameter(0.02 * torch.randn(1, 16, 64))
        layer = nn.TransformerEncoderLayer(64, 4, 256, dropout=0.0, batch_first=True)
        self.encoder = nn.TransformerEncoder(layer, 2)
        self.head = nn.Linear(64, 4)

    def forward(self, x: Tensor) -> Tensor:
        tokens = self.stem(x).transpose(1, 2) + self.position
        return self.head(self.encoder(tokens).mean(dim=1))


class BeatAndRr(nn.Module):
    """A beat, (batch, 1, 128), and features of its RR intervals, (batch, 4), to four logits."""

    def __init__(self) -> None:
        super().__init__()
        widths = ((1, 32), (32, 64), (64, 64), (64, 64))
        self.shape = nn.Sequential(*(stage(inputs, outputs, 5, 2) for inputs, outputs in widths))
        self.timing = nn.Sequential(nn.Linear(4, 32), nn.ReLU())
        self.head = nn.Sequential(nn.Linear(64 * 8 + 32, 64), nn.ReLU(), nn.Linear(64, 4))

    def forward(self, beat: Tensor, rr: Tensor) -> Tensor:
        return self.head(torch.cat([self.shape(beat).flatten(1), self.timing(rr)], dim=1))


class SpectrogramCnn(nn.Module):
    """A spectrogram, (batch, 1, 16, 64), to two logits."""

    def __init__(self) -> None:
        super().__init__()
        self.features = nn.Sequential()
        for inputs, outputs in ((1, 16), (16, 32), (32, 64), (64, 64)):
            conv = nn.Conv2d(inputs, outputs, 3, padding=1, bias=False)
            self.features.extend([conv, nn.BatchNorm2d(outputs), nn.ReLU(), nn.MaxPool2d(2)])
        self.head = nn.Linear(64, 2)

    def forward(self, x: Tensor) -> Tensor:
        return self.head(self.features(x).mean(dim=(2, 3)))


class KerasConv1D(nn.Module):
    """Channels-last, as a 2-D convolution of height 1 between transposes: what tf2onnx writes."""

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        self.conv = nn.Conv2d(inputs, outputs, (1, 5), padding=(0, 2))

    def forward(self, x: Tensor) -> Tensor:
        y = self.conv(x.unsqueeze(1).permute(0, 3, 1, 2)).permute(0, 2, 3, 1).squeeze(1).relu()
        y = functional.max_pool2d(y.unsqueeze(1).permute(0, 3, 1, 2), (1, 2))
        return y.permute(0, 2, 3, 1).squeeze(1)


class KerasStyle(nn.Module):
    """(batch, 128, 1) to four probabilities. The zoo hands leanbeat only its ONNX file."""

    def __init__(self) -> None:
        super().__init__()
        self.features = nn.Sequential(KerasConv1D(1, 16), KerasConv1D(16, 48), KerasConv1D(48, 64))
        self.head = nn.Sequential(nn.Linear(16 * 64, 64), nn.ReLU(), nn.Linear(64, 4))

    def forward(self, x: Tensor) -> Tensor:
        return self.head(self.features(x).flatten(1)).softmax(dim=1)
