import numpy as np
import torch
from torch import nn

from leanbeat.bench.gradcam import grad_cam


def test_grad_cam_shows_the_samples_that_a_class_is_read_from():
    conv, head = nn.Conv1d(1, 2, 1, bias=False), nn.Linear(2, 2, bias=False)
    conv.weight.data, head.weight.data = torch.tensor([[[1.0]], [[-1.0]]]), torch.eye(2)
    network = nn.Sequential(conv, nn.ReLU(), nn.AdaptiveAvgPool1d(1), nn.Flatten(), head)
    window = np.array([[0, 2, 4, 0, -3, 0]], np.float32)
    up, down = (grad_cam(network, [network[1]], window, label) for label in (0, 1))
    np.testing.assert_allclose(up, [[0, 0.5, 1, 0, 0, 0]])
    np.testing.assert_allclose(down, [[0, 0, 0, 0, 1, 0]])
