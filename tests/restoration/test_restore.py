import logging

import numpy as np
import pytest
import pywt.data
import torch

import unrolled_prox as up
from tests.restoration.pictures import blocks, blurred, counted, gaussian, noisy, photograph, psnr
from unrolled_prox.imaging import completion
from unrolled_prox.methods import names
from unrolled_prox.methods.model import SHIPPED
from unrolled_prox.noise.speckle import Speckle
from unrolled_prox.restoration import deciding

PSF = gaussian(1.3, 1.3)
CLEAN = photograph()
OBSERVED = noisy(blurred(CLEAN, PSF), 2)
METHODS = ["classical", "learned"]


def gain(result, observed=OBSERVED, clean=CLEAN):
    return psnr(result, clean) - psnr(observed, clean)


@pytest.mark.parametrize("method", ["auto", *METHODS])
def test_restores_without_any_setting_and_leaves_its_input_alone(method):
    before, state = OBSERVED.copy(), torch.get_rng_state()
    result = up.restore(OBSERVED, PSF, method=method)
    assert isinstance(result, np.ndarray) and result.dtype == np.float32
    assert gain(result) > 2.5
    assert np.array_equal(OBSERVED, before) and torch.equal(torch.get_rng_state(), state)


@pytest.mark.parametrize("boundary", ["open", "periodic"])
@pytest.mark.parametrize("shape", [(211,), (37, 53), (11, 23, 29)])
def test_prime_sizes_in_every_dimension(shape, boundary):
    clean, psf = blocks(shape), gaussian(*[1.2] * len(shape))
    least = 1.5 if len(shape) == 3 else 2  # The rule for stacks expects no voxel-sharp edges.
    observed = noisy(blurred(clean, psf, "wrap" if boundary == "periodic" else "reflect"), 2)
    assert gain(up.restore(observed, psf, boundary=boundary), observed, clean) > least


def test_open_borders_do_not_ring():
    psf, whole = np.ones((7, 7)), photograph(80, 80)
    observed, clean = noisy(blurred(whole, psf), 1)[8:-8, 8:-8], whole[8:-8, 8:-8]
    assert gain(up.restore(observed, psf), observed, clean) > 4
    assert gain(up.restore(observed, psf, boundary="periodic"), observed, clean) < 0


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("unit", [1e-25, 3e-3, 7e25])
def test_units_do_not_matter(unit, method):
    expected = up.restore(OBSERVED, PSF, method=method)
    result = up.restore(OBSERVED * np.float32(unit), PSF / unit, method=method)
    np.testing.assert_allclose(result / unit, expected, atol=0.05)


@pytest.mark.parametrize("method", METHODS)
def test_each_item_gets_what_it_would_alone(method):
    psfs = [PSF, np.ones((3, 4)), PSF, PSF]
    clean, holed = CLEAN[:32, :40], OBSERVED[:32, :40].copy()
    holed[3, 4] = np.nan
    items = [OBSERVED[:32, :40], noisy(blurred(clean, psfs[1]), 9), 10 * counted(clean / 9), holed]
    together = up.restore(np.stack(items), psfs, method=method)
    for item, psf, result in zip(items, psfs, together, strict=True):
        np.testing.assert_allclose(result, up.restore(item, psf, method=method), atol=0.02)


def test_noise_levels_and_psfs_per_item_as_tensors():
    batch = torch.tensor(np.stack([OBSERVED[:24, :24], OBSERVED[24:48, :24]]))[:, None]
    psfs = torch.tensor(np.stack([PSF, PSF**2]))[:, None]
    together = up.restore(batch, psfs, noise=up.Gaussian(torch.tensor([2.0, 9.0])))
    alone = up.restore(batch[1, 0], psfs[1, 0], noise=up.Gaussian(9.0))
    torch.testing.assert_close(together[1, 0], alone, atol=0.02, rtol=0)


def test_tensors_keep_their_type_and_device(device):
    result = up.restore(torch.tensor(OBSERVED, dtype=torch.float64, device=device), PSF)
    assert (result.dtype, result.device.type) == (torch.float64, device.type)
    assert not result.requires_grad
    np.testing.assert_allclose(up.restore(OBSERVED, PSF, device=device), result.cpu(), atol=0.05)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("noise", ["auto", up.Poisson(0.1)])
def test_gradients_match_finite_differences(noise, method):
    generator = torch.Generator().manual_seed(0)
    inputs = [torch.tensor(a).double().requires_grad_() for a in (OBSERVED[:30, :30], PSF)]
    weights = torch.randn(30, 30, generator=generator, dtype=torch.float64)

    def score(observed, psf):
        return (up.restore(observed, psf, noise=noise, method=method) * weights).sum()

    for index, gradient in enumerate(torch.autograd.grad(score(*inputs), inputs)):
        move = torch.randn(gradient.shape, generator=generator, dtype=torch.float64)
        move *= 1e-7 * inputs[index].detach().std()
        with torch.no_grad():
            ahead, behind = (
                score(*(x + sign * move if i == index else x for i, x in enumerate(inputs)))
                for sign in (1, -1)
            )
        assert float((gradient * move).sum()) == pytest.approx(float(ahead - behind) / 2, rel=1e-3)


@pytest.mark.parametrize("method", METHODS)
def test_strength_smooths_and_the_default_lies_between_the_extremes(method):
    results = [up.restore(OBSERVED, PSF, method=method, strength=s) for s in (0.2, 1, 8)]
    rough, usual, smooth = (np.abs(np.diff(result)).mean() for result in results)
    assert rough > usual > smooth
    assert np.argmax([gain(result) for result in results]) == 1


@pytest.mark.parametrize("psf", [None, PSF])
def test_speckle_is_removed(psf):
    scene = CLEAN if psf is None else blurred(CLEAN, psf)
    observed = scene * np.random.default_rng(0).uniform(0.5, 1.5, scene.shape)
    assert gain(up.restore(observed, psf, noise=Speckle(0.5)), observed) > 6


def test_masked_nan_and_infinite_pixels_are_alike_unobserved():
    valid = np.random.default_rng(1).random(CLEAN.shape) > 0.2
    expected = up.restore(np.where(valid, OBSERVED, 1e9).astype(np.float32), PSF, mask=valid)
    assert gain(expected) > 2
    for filler in (np.nan, np.inf, -np.inf):
        assert np.array_equal(up.restore(np.where(valid, OBSERVED, filler), PSF), expected)
    assert np.array_equal(up.restore(np.ma.masked_array(OBSERVED, ~valid), PSF), expected)


@pytest.mark.parametrize("method", METHODS)
def test_saturated_pixels_only_bound_the_scene_from_below(method, monkeypatch):
    # Clipping also passes for a wrong PSF, and the smoothing for that would hide the bound.
    monkeypatch.setattr(deciding, "mismatch_variance", lambda *_: 0.0)
    clean = 40 + CLEAN / 2
    clean[30:33, 30:33] = 900
    observed = noisy(blurred(clean, PSF), 1).round().clip(0, 255)
    aware, unaware = (
        up.restore(observed.astype(t), PSF, method=method, bad_pixels=False) for t in ("u1", "f4")
    )
    assert aware[30:33, 30:33].sum() > 1.1 * unaware[30:33, 30:33].sum()
    assert psnr(aware, clean) > psnr(unaware, clean)
    for options in ({"saturation": 255}, {}):  # Told, or found by the pixels that pile up.
        assert np.array_equal(up.restore(observed, PSF, method=method, **options), aware)


@pytest.mark.parametrize("method", METHODS)
def test_lamps_far_above_white_do_not_ring_through_the_picture(method):
    clean = photograph(128, 128) / 2
    for row, column in np.random.default_rng(1).integers(10, 118, (8, 2)):
        clean[row : row + 3, column : column + 3] = 2500
    psf = np.ones((5, 5))
    observed = noisy(blurred(clean, psf), 1).round().clip(0, 255).astype("u1")
    result, seen = up.restore(observed, psf, method=method).clip(0, 255), clean.clip(0, 255)
    assert psnr(result, seen) > psnr(observed, seen)


def test_a_large_saturated_area_stays_bright():
    observed = OBSERVED.clip(0, 254).astype(np.uint8)
    observed[:30] = 255
    assert up.restore(observed, PSF)[:24].min() > 245


@pytest.mark.parametrize("method", METHODS)
def test_poisson_noise_with_zeros_negative_counts_and_a_background(method):
    clean = np.where(CLEAN > 110, CLEAN / 8, 0)
    counts = counted(blurred(clean, PSF))
    cases = [
        (counts, up.Poisson()),
        (noisy(counts, 1.5), up.Poisson()),
        (counted(blurred(clean, PSF) + 10), up.Poisson(background=10)),
    ]
    for observed, noise in cases:
        result = up.restore(observed, PSF, noise=noise, method=method)
        assert gain(result, counts, clean) > 0.5
        assert result.mean() == pytest.approx(clean.mean(), rel=0.04)


@pytest.mark.parametrize("value", [0, 7.5, -3e20])
@pytest.mark.parametrize("noise", ["auto", "laplace", up.Gaussian(1.0)])
def test_a_constant_stays(value, noise):
    result = up.restore(np.full((9, 12), value, np.float32), PSF, noise=noise)
    np.testing.assert_allclose(result, value, rtol=1e-3, atol=1e-3)


def test_noise_out_of_all_proportion():
    result = up.restore(OBSERVED, noise=up.Gaussian(1e-30))
    np.testing.assert_allclose(result, OBSERVED, atol=1e-4 * OBSERVED.max())
    with pytest.raises(ValueError, match="in the data's units"):
        up.restore(OBSERVED, PSF, noise=up.Gaussian(1e30))


def test_a_psf_may_be_unnormalised_even_image_sized_or_slightly_negative():
    expected = up.restore(OBSERVED, PSF)
    for same in (PSF * 1e4, np.pad(PSF, (1, 0)), np.pad(PSF, (28, 27)), PSF.tolist()):
        np.testing.assert_allclose(up.restore(OBSERVED, same), expected, atol=0.02)
    measured = noisy(np.pad(PSF, 4), 1e-4)
    assert measured.min() < 0 and gain(up.restore(OBSERVED, measured)) > 2.5


@pytest.mark.parametrize(
    ("psf", "shift"),
    [(np.pad(PSF, ((0, 6), (2, 0))), r"\(\+3, -1\)"), (np.fft.ifftshift(np.pad(PSF, 4)), "8")],
)
def test_an_off_centre_psf_is_named_with_its_shift(psf, shift):
    with pytest.warns(UserWarning, match=f"off centre.*{shift}"):
        up.restore(OBSERVED[:16, :16], psf)


def test_a_psf_on_a_constant_background_gets_a_warning():
    with pytest.warns(UserWarning, match="45% of the PSF's light is a constant background"):
        up.restore(OBSERVED[:16, :16], np.pad(PSF, 4) + 0.45 / 0.55 / 17**2)


def test_the_named_shift_is_the_real_one():
    with pytest.warns(UserWarning, match=r"\(\+3, \+0\)"):
        result = up.restore(OBSERVED, np.pad(PSF, ((0, 6), (0, 0))))
    assert psnr(result[3:], CLEAN[:-3]) > psnr(OBSERVED, CLEAN) + 2


@pytest.mark.filterwarnings("error")
def test_lopsided_and_even_psfs_get_no_warning():
    wings = (1 + (np.arange(-4, 5)[:, None] ** 2 + np.arange(-4, 5) ** 2) / 20) ** -2.0
    for psf in (np.ones((4, 4)), np.ones((1, 2)), np.eye(9) * np.linspace(1, 3, 9), wings):
        up.restore(OBSERVED[:16, :16], psf)


@pytest.mark.parametrize("psf", [None, gaussian(1.1, 1.1)])
def test_upscaling_beats_interpolation(psf):
    from scipy import ndimage

    if psf is None:
        coarse, origin = CLEAN.reshape(32, 2, 32, 2).mean((1, 3)), 0.5
    else:
        coarse, origin = blurred(CLEAN, psf)[::2, ::2], 0
    coarse = noisy(coarse, 1)
    spline = ndimage.map_coordinates(coarse, (np.indices((64, 64)) - origin) / 2, mode="nearest")
    assert gain(up.restore(coarse, psf, upscale=2), spline) > (0.3 if psf is None else 1.5)


def test_upscaling_per_axis():
    assert up.restore(OBSERVED[:9, :11], PSF, upscale=(3, 1)).shape == (27, 11)


@pytest.mark.parametrize("solver", [up.PPXAPlus, up.DouglasRachford, up.MSIST])
def test_a_solver_as_the_method(solver):
    observed = noisy(blurred(CLEAN, PSF, "wrap"), 2)
    result = up.restore(observed, PSF, method=solver(), boundary="periodic", iterations=20)
    assert gain(result, observed) > 2


def test_networks_and_weights_as_the_method(tmp_path):
    expected = up.restore(OBSERVED, PSF, method="classical", iterations=3)
    model = up.Model(layers=3)
    model.save(tmp_path / "model.safetensors")
    for method in (model, tmp_path / "model.safetensors", up.unroll(up.PPXAPlus(), 3)):
        np.testing.assert_allclose(up.restore(OBSERVED, PSF, method=method), expected, atol=0.02)
    up.restore(torch.tensor(OBSERVED), PSF, method=model).sum().backward()
    assert any(p.grad is not None and p.grad.any() for p in model.parameters())


@pytest.mark.parametrize("method", METHODS)
def test_the_callback_sees_each_iteration_in_data_units(method, capsys):
    seen = []
    result = up.restore(
        OBSERVED, PSF, method=method, progress=True, callback=lambda *step: seen.append(step)
    )
    assert [iteration for iteration, _ in seen] == list(range(1, len(seen) + 1))
    np.testing.assert_allclose(seen[-1][1][0, 0], result, atol=1e-3)
    assert "restoring" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("psf", "options", "message"),
    [
        (PSF, {"boundary": "periodic"}, "method: learned"),
        (np.ones((3, 3)), {}, "method: learned"),
        (np.ones((7, 3)), {}, "so small a blurred image"),
        (PSF, {"noise": up.Laplace(2.0)}, "noise given: Laplace(scale=2)"),
        (PSF, {"noise": up.Gaussian(1e-3)}, "fitted, because the learned model was not trained"),
        (PSF, {"noise": up.Poisson(300.0)}, "so much noise"),
        (np.ones((1, 41)), {}, "so wide a PSF"),
        (PSF[4], {}, "because the learned model is for 2-D"),
    ],
)
def test_choices_are_logged(psf, options, message, caplog):
    with caplog.at_level(logging.INFO, "unrolled_prox"):
        up.restore(OBSERVED[:24, :48], psf, **options)
    assert message in caplog.text


@pytest.mark.parametrize(("sigma", "most"), [(0.5, 1), (1.5, 0.15), (7, 0.05)])
def test_an_open_border_settles_behind_a_diagonal_streak(monkeypatch, sigma, most):
    clean = pywt.data.camera()[100:260, 180:340].astype(float)
    psf = np.eye(17) / 17
    observed = noisy(blurred(clean, psf)[8:-8, 8:-8], sigma)

    def score():
        result = up.restore(observed, psf, noise=up.Gaussian(sigma), method="classical")
        return psnr(result, clean[8:-8, 8:-8])

    quick = score()
    monkeypatch.setattr(completion, "steps_for_borders", lambda *_: 100)
    assert score() - quick < most


def test_the_learned_model_warns_outside_its_range():
    assert SHIPPED.stat().st_size < 6e6
    with pytest.warns(UserWarning, match="not trained for so wide a PSF"):
        up.restore(OBSERVED, np.ones((1, 41)), method="learned")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"observed": np.zeros((0, 4))}, "empty"),
        ({"observed": np.full((8, 8), np.nan)}, "no valid pixel"),
        ({"observed": OBSERVED.astype(complex)}, "real numbers"),
        ({"observed": "picture.png"}, "real numbers"),
        ({"observed": np.ones((20, 20, 3))}, "channel_axis=-1"),
        ({"psf": np.zeros((3, 3))}, "sums to zero"),
        ({"psf": np.array([[1, -1]])}, "sums to zero"),
        ({"psf": np.zeros((0, 3))}, "PSF is empty"),
        ({"psf": np.full((3, 3), np.nan)}, "NaN"),
        ({"psf": np.ones((3, 3, 3))}, "PSF has 3 axes"),
        ({"psf": [PSF, PSF]}, "give one PSF, or one for each"),
        ({"psf": "gaussian:2"}, "must be an array"),
        ({"mask": np.ones((3, 3), bool)}, "mask has shape"),
        ({"mask": np.zeros((64, 64), bool)}, "no valid pixel"),
        ({"noise": "pink"}, "use one of"),
        ({"noise": 2.0}, "Gaussian"),
        ({"noise": up.Gaussian(torch.ones(3))}, "give one number"),
        ({"method": "lerned"}, "no file"),
        ({"method": up.PPXAPlus}, "a solver such as"),
        ({"method": "learned", "psf": PSF[4]}, "for 2-D images"),
        ({"method": "learned", "iterations": 3}, "fixed number of layers"),
        ({"strength": 0}, "strength"),
        ({"boundary": "reflect"}, "open"),
        ({"channel_axis": 2}, "channel_axis"),
        ({"tile": 0}, "tile"),
        ({"resolution": 8e4}, "only 64 long"),
        ({"memory": 1e3}, "allow more"),
        ({"upscale": 1.5}, "whole number"),
        ({"spacing": (1, 1, 1)}, "spacing"),
        ({"spacing": (1, 0)}, "spacing"),
        ({"device": "abacus"}, "device"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        up.restore(**{"observed": OBSERVED, "psf": PSF} | arguments)


@pytest.mark.parametrize(
    ("shape", "method"), [((24, 24), "classical"), ((24, 24), "learned"), ((8, 8, 8), "classical")]
)
def test_gradients_follow_a_first_call_in_inference_mode(shape, method):
    for cache in (names._rule, names._shipped):
        cache.cache_clear()
    observed = torch.tensor(noisy(blocks(shape), 5))
    options = {"psf": np.ones([3] * len(shape)), "method": method}
    with torch.inference_mode():
        expected = up.restore(observed, **options)
    result = up.restore(observed.requires_grad_(), **options)
    torch.testing.assert_close(result, expected, atol=0.02, rtol=0)
    result.sum().backward()
    assert observed.grad.mean() == pytest.approx(1, abs=0.1)  # Light is kept.


def test_a_callback_gets_ordinary_tensors_from_an_array():
    seen = []
    up.restore(OBSERVED, PSF, callback=lambda _, estimate: seen.append(estimate))
    weight = torch.ones((), requires_grad=True)
    (weight * seen[-1]).sum().backward()
    torch.testing.assert_close(weight.grad, seen[-1].sum())


def test_autocast_does_not_round_the_colours_or_the_noise():
    colour = np.dstack([OBSERVED, 0.8 * OBSERVED, 0.5 * OBSERVED])[:32, :32]
    options = {"method": "classical", "channel_axis": -1}
    with torch.autocast("cpu", torch.bfloat16):
        result = up.restore(colour, PSF, **options)
    np.testing.assert_allclose(result, up.restore(colour, PSF, **options), atol=0.01)


@pytest.mark.parametrize("unit", [1e-30, 1e30])
def test_colour_with_a_given_noise_in_extreme_units(unit):
    colour = np.dstack([OBSERVED, 0.8 * OBSERVED, 0.5 * OBSERVED])[:32, :32]
    plain, scaled = (
        up.restore(colour * u, PSF, noise=up.Gaussian(2 * u), method="classical", channel_axis=-1)
        for u in (1, unit)
    )
    np.testing.assert_allclose(scaled / unit, plain, atol=0.02)


def test_a_tile_without_a_valid_pixel_gets_the_mean():
    observed = 1000 + np.tile(OBSERVED[:40, :24], (3, 1))
    observed[:80] = np.nan
    result = up.restore(observed, np.ones((3, 3)), method="classical", tile=24)
    np.testing.assert_allclose(result[:24], np.nanmean(observed), rtol=1e-5)


def test_nan_in_a_mask_is_invalid_and_long_doubles_are_read():
    observed, mask = OBSERVED[:24, :24].astype(float), np.ones((24, 24))
    observed[5, 5], mask[5, 5] = 1e4, np.nan
    result = up.restore(observed.astype(np.longdouble), mask=mask, method="classical")
    np.testing.assert_allclose(result, up.restore(observed, mask=mask == 1, method="classical"))


@pytest.mark.parametrize("solver", [up.MSIST, up.DouglasRachford])
def test_solvers_of_squares_take_white_pixels_and_photon_noise(solver):
    clean = 1.2 * CLEAN
    observed = np.random.default_rng(0).poisson(blurred(clean, PSF)).clip(0, 255).astype(np.uint8)
    assert (observed == 255).any()
    result = up.restore(observed, PSF, method=solver(), iterations=5)
    options = {"noise": "gaussian", "saturation": 255, "iterations": 5}
    np.testing.assert_allclose(
        result, up.restore(1.0 * observed, PSF, method=solver(), **options), atol=0.1
    )
    assert gain(result, observed, clean.clip(0, 255)) > 1
