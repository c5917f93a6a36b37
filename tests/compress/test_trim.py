from dataclasses import replace

import torch
from hypothesis import assume, given
from hypothesis import strategies as st
from torch import nn

from leanbeat.compress.trim import trim
from leanbeat.train.checkpoint import fresh


@given(*(st.integers(1, most) for most in (12, 17, 3, 3)), st.integers(0, 12))
def test_trimming_any_convolution_keeps_its_outputs(length, kernel, stride, dilation, padding):
    assume(length + 2 * padding > dilation * (kernel - 1))
    conv = nn.Conv1d(2, 3, kernel, stride, padding, dilation)
    beats = torch.randn(4, 2, length, generator=torch.Generator().manual_seed(0))
    torch.testing.assert_close(trim(conv, (2, length))(beats), conv(beats))
    assert conv.weight.shape[2] == kernel


def test_hprnet_without_dead_taps_is_the_trimmed_published_one(small_card, splits):
    published = fresh(replace(small_card, settings=small_card.settings | {"dead_taps": True}))
    live = fresh(small_card).network
    live.load_state_dict(trim(published.network, (1, 128)).state_dict())
    beats = torch.from_numpy(splits.test.windows[:16])
    # In training mode, so that the normalisations keep the signal alive through random weights.
    features = [net.train().layers(net.stem(beats)) for net in (live, published.network)]
    torch.testing.assert_close(*features, rtol=1e-3, atol=1e-3)
