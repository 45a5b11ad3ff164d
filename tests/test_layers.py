import helpers
import pytest
import torch
from torch.testing import assert_close

from hebblightning import Encoding, FilterBank, FilterLayer, NNLConv2d
from hebblightning.filters import Block
from hebblightning.kernels.specs import Filters


@pytest.mark.parametrize(
    ("channels", "window", "stride", "power"), [(3, 4, 1, 40), (1, 3, 2, 2.5), (5, 1, 3, 1)]
)
def test_nnl_conv_is_the_literal_form(channels, window, stride, power):
    layer, images = NNLConv2d(channels, 7, window, stride, power), torch.rand(2, channels, 9, 12)
    encoding = Encoding(stride=stride, power=power, pool_window=1, pool_stride=1)
    assert layer.weight.shape == (7, channels, window, window)
    assert_close(layer(images), helpers.literal_encode(images, Filters(layer.weight), encoding))


@pytest.mark.parametrize("power", [0.5, 1, 40])
def test_black_patches_give_zero_and_finite_gradients(power):
    layer, images = NNLConv2d(3, 4, 3, power=power), torch.rand(1, 3, 8, 8)
    images[..., :4] = 0
    output = layer(images.requires_grad_())
    output.sum().backward()
    assert not output[..., :2].any()
    assert images.grad.isfinite().all()
    assert layer.weight.grad.isfinite().all()


def test_gradients_are_right():
    images = torch.rand(1, 2, 4, 4, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(NNLConv2d(2, 3, 2, power=3).double(), images)


def test_autocast_does_not_reach_the_steep_power():
    layer, images = NNLConv2d(3, 8, 4), torch.rand(2, 3, 8, 8)
    with torch.autocast("cpu", torch.bfloat16):
        mixed = layer(images)
    assert torch.equal(mixed, layer(images))


@pytest.mark.parametrize("trainable", [False, True])
def test_a_bank_in_front_of_a_network(trainable):
    small, large = NNLConv2d(3, 4, 3, power=5), NNLConv2d(3, 6, 5, power=5)
    bank = FilterBank([Block(small.weight.detach()), Block(large.weight.detach())])
    layer, images = FilterLayer(bank, power=5, trainable=trainable), torch.rand(2, 3, 9, 9)
    output = layer(images)
    assert layer.out_channels == 10
    assert_close(output, torch.cat([small(images)[..., 1:-1, 1:-1], large(images)], 1))
    assert output.requires_grad == trainable
