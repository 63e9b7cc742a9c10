"""The shipped model: colour, correlated noise, the floor, borders, and what a user can inspect."""

import numpy as np
import pytest
import torch
from scipy import ndimage, signal

import unrolled_prox as up
from tests.restoration.pictures import (
    blurred,
    colour_photograph,
    counted,
    gaussian,
    noisy,
    photograph,
    psnr,
)

CORRECTED = {"adaptive": (4, 4), "smooth": True, "conditioned": True, "corrected": True}
COLOUR = colour_photograph(96).transpose(2, 0, 1)


def gain_over_classical(observed, psf, clean, where=..., **options):
    results = (up.restore(observed, psf, method=m, **options) for m in ("learned", "classical"))
    learned, classical = (psnr(x[where], clean[where]) for x in results)
    return learned - classical


def test_colours_help_each_other():
    observed, noise = noisy(COLOUR, 25), up.Gaussian(25.0)
    joint, apart = (up.restore(observed, noise=noise, channel_axis=a) for a in (0, None))
    assert psnr(joint, COLOUR) > psnr(apart, COLOUR) + 1.2


@pytest.mark.parametrize("noise", [up.Gaussian(9.0), up.Poisson(2.0)], ids=["gaussian", "poisson"])
@pytest.mark.parametrize("channels", [1, 2, 3])
def test_the_module_gives_what_restore_gives(noise, channels):
    clean, psf = torch.tensor(COLOUR[None, :channels]).float(), torch.tensor(gaussian(1, 1)).float()
    observed = noise.sample(up.Convolution(psf)(clean), torch.Generator().manual_seed(0))
    direct = up.Model.shipped()(observed, psf, noise).detach()
    options = {"boundary": "periodic", "channel_axis": 1, "method": "learned", "bad_pixels": False}
    whole = up.restore(observed, psf, noise=noise, floor=None, **options)
    assert (direct - whole).std() < 0.2 * (whole - clean).std()


def test_each_picture_of_a_colour_batch_is_restored_by_itself():
    batch = np.stack([noisy(COLOUR, 20), counted(COLOUR[:, ::-1] / 4), noisy(COLOUR / 9, 1)])
    alone = [up.restore(picture, channel_axis=0) for picture in batch]
    np.testing.assert_allclose(up.restore(batch, channel_axis=1), alone, atol=0.02)


def test_it_beats_the_classical_rule_on_correlated_noise():
    clean = ndimage.zoom(photograph(96, 96), 2)
    grain = ndimage.gaussian_filter(np.random.default_rng(0).normal(0, 25, clean.shape), 0.9)
    assert up.diagnose(clean + grain).findings[0].spectrum is not None
    assert gain_over_classical(clean + grain, None, clean) > 0.5


def test_it_beats_the_classical_rule_at_an_open_border():
    psf, whole = np.ones((9, 9)) / 81, photograph(104, 104)
    rim = ~np.pad(np.ones((84, 84), bool), 6)
    observed = noisy(signal.convolve2d(whole, psf, "valid"), 2)
    assert gain_over_classical(observed, psf, whole[4:-4, 4:-4], rim) > 0.2


@pytest.mark.parametrize("width", [1.35, 1.65])
def test_it_beats_the_classical_rule_with_a_psf_that_is_a_tenth_off(width):
    clean = photograph(96, 96)
    observed = noisy(blurred(clean, gaussian(1.5, 1.5)), 2)
    assert gain_over_classical(observed, gaussian(width, width), clean) > 0.1


def test_the_floor_is_kept_and_is_worth_more_than_clipping():
    clean, psf = (photograph(96, 96) - 130).clip(0), gaussian(1.5, 1.5)
    options = {"noise": up.Gaussian(8.0), "method": "learned"}
    held, free = (
        up.restore(noisy(blurred(clean, psf), 8), psf, floor=f, **options) for f in (0, None)
    )
    assert held.min() >= 0 > free.min()
    assert psnr(held, clean) > psnr(free, clean)


def test_strength_smooths():
    observed = noisy(photograph(), 15)
    results = [up.restore(observed, method="learned", strength=s) for s in (0.5, 1, 2)]
    weak, usual, strong = (np.abs(np.diff(x)).mean() for x in results)
    assert weak > 1.05 * usual > 1.1 * strong


def test_the_learned_factors_are_those_that_the_layers_use():
    y, noise = torch.tensor(noisy(photograph(), 5))[None, None], up.Gaussian(5.0)
    model = up.Model(layers=2)
    before = model.threshold_maps(y, None, noise)[0][0][0]
    with torch.no_grad():
        model.network.thresholds.factors.table[0, 2] = 0.5
    factors = model.learned_factors(y, None, noise)["threshold"]
    ratios = (model.threshold_maps(y, None, noise)[0][0][0] / before).mean((0, 1, 3, 4))
    torch.testing.assert_close(ratios, factors[0, 0, :6])
    assert factors[0, 0, 2] > 1.6
    assert up.Model("msist", 2).learned_factors(y, None, noise)["alpha"].shape[-1] >= 18
    assert up.Model.shipped().learned_factors(y, None, noise)["step"].shape == (5, 1, 4)


@pytest.mark.parametrize("shape", [(2, 2, 40), (2, 3, 17, 20), (1, 1, 9, 10, 11)])
def test_a_corrected_model_trains_in_any_dimension(shape):
    model = up.Model(layers=2, dimensions=len(shape) - 2, **CORRECTED)
    y = torch.rand(shape, generator=torch.Generator().manual_seed(0))
    x = model(y, torch.ones([3] * (len(shape) - 2)), up.Poisson(0.01), boundary="open")
    (x - y).square().sum().backward()
    assert x.shape == shape
    assert model.network.thresholds.network.stages[0].outlet.weight.grad.flatten(1).any(1).all()


def test_a_denoiser_serves_only_where_there_is_no_psf():
    model, noise = up.Model(layers=2, denoiser=True, **CORRECTED), up.Gaussian(9.0)
    y, box = torch.tensor(COLOUR[None, :1, :16, :16]).float(), torch.ones(3, 3)
    for psf, idle in ((None, 0), (box, 1)):
        model.zero_grad()
        model(y, psf, noise).square().sum().backward()
        networks = model.network.adaptive_networks()
        learns = [bool(each.stages[0].outlet.weight.grad.any()) for each in networks]
        assert learns[1 - idle] and not learns[idle]


def test_weights_with_one_network_denoise_as_they_did():
    one, two = (up.Model(layers=2, denoiser=has_two, **CORRECTED) for has_two in (False, True))
    y, noise = torch.tensor(COLOUR[None, :1, :16, :16]).float(), up.Gaussian(9.0)
    with torch.no_grad():
        one.network.thresholds.network.stages[0].outlet.weight += 0.1
        assert not torch.equal(one(y, None, noise), two(y, None, noise))
        two.load_state_dict(one.state_dict())
        assert torch.equal(one(y, None, noise), two(y, None, noise))


def test_a_correction_needs_its_network():
    with pytest.raises(ValueError, match="adaptive, smooth and conditioned"):
        up.Model(corrected=True)


def test_a_mask_may_be_two_dimensional_or_differ_by_colour():
    model, noise = up.Model.shipped().requires_grad_(False), up.Gaussian(2.0)
    flat = torch.tensor([60.0, 120.0, 180.0])[None, :, None, None].expand(1, 3, 16, 16)
    bayer = torch.tensor([[0, 1], [1, 2]]).tile(8, 8) == torch.arange(3)[:, None, None]
    for mask in (bayer[1], bayer):
        torch.testing.assert_close(model(flat * mask, None, noise, mask=mask), flat, atol=2, rtol=0)


def test_ppxa_refuses_to_be_filled():
    with pytest.raises(ValueError, match="takes a mask exactly"):
        up.Model("ppxa+", filled=True)
