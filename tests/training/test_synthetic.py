import pytest
import torch
from scipy import ndimage

from unrolled_prox.psf import random_shapes as kernels
from unrolled_prox.training import scenes
from unrolled_prox.training.seeding import generator


@pytest.mark.parametrize("family", kernels.FAMILIES)
@pytest.mark.parametrize("size", [3, 9, 25, (3, 25)])
def test_kernels_are_centred_blurs_of_unit_sum(family, size):
    side = size if isinstance(size, int) else size[1]
    for seed in range(20):
        kernel = kernels.random_kernel(generator(seed), size, family)
        assert kernel.shape == (side, side)
        assert kernel.min() >= 0 and kernel.max() < 0.99
        assert kernel.sum().item() == pytest.approx(1, abs=1e-5)
        assert ndimage.center_of_mass(kernel.numpy()) == pytest.approx([side // 2] * 2, abs=0.5)


@pytest.mark.parametrize("family", scenes.FAMILIES)
@pytest.mark.parametrize("shape", [(50,), (2, 2), (24, 33), (6, 12, 10)])
def test_scenes_are_never_flat_and_peak_at_one(family, shape):
    for seed in range(8):
        scene = scenes.random_scene(generator(seed), shape, family)
        assert scene.shape == shape and scene.dtype == torch.float32
        assert 0 <= scene.min() < scene.max() == 1


@pytest.mark.parametrize("draw", [kernels.random_kernel, lambda r: scenes.random_scene(r, (9, 9))])
def test_draws_depend_on_every_key_and_nothing_else(draw):
    assert torch.equal(draw(generator(1, 2)), draw(generator(1, 2)))
    assert not torch.equal(draw(generator(1, 2)), draw(generator(1, 2, 0)))


def test_bad_requests_say_what_is_allowed():
    with pytest.raises(ValueError, match="odd"):
        kernels.random_kernel(generator(0), 8)
    with pytest.raises(ValueError, match="shake"):
        kernels.random_kernel(generator(0), family="motion")
    with pytest.raises(ValueError, match="filaments"):
        scenes.random_scene(generator(0), (8, 8), "stars")
