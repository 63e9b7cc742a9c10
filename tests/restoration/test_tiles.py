import logging
import pickle

import dask
import dask.array as da
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import unrolled_prox as up
from tests.restoration.pictures import (
    blocks,
    blurred,
    colour_photograph,
    gaussian,
    noisy,
    photograph,
    psnr,
)
from unrolled_prox._arrays import take
from unrolled_prox.restoration.tiles import Tiling

PSF = gaussian(1.3, 1.3)
CLEAN = photograph(131, 144)
OBSERVED = noisy(blurred(CLEAN, PSF, "wrap"), 3)


@given(st.integers(1, 300), st.integers(1, 99), st.integers(1, 40), st.booleans())
def test_the_cores_rebuild_the_array(length, side, reach, wraps):
    tiling, array = Tiling.of([length], [side], [reach], wraps), np.arange(length)
    parts = [(take(array, [span.read]), span) for (span,) in tiling]
    assert np.array_equal(np.concatenate([part[span.kept] for part, span in parts]), array)
    assert all(len(part) <= tiling.largest[0] for part, _ in parts)


@pytest.mark.parametrize(("method", "boundary"), [("classical", "periodic"), ("learned", "open")])
def test_tiles_leave_no_seam(method, boundary):
    observed = OBSERVED if boundary == "periodic" else noisy(blurred(CLEAN, PSF), 3)
    whole, tiled = (
        up.restore(observed, PSF, method=method, boundary=boundary, tile=t) for t in (None, 72)
    )
    assert not np.array_equal(whole, tiled)
    assert abs(psnr(tiled, CLEAN) - psnr(whole, CLEAN)) < 0.05
    seams = np.abs(tiled - whole)[12:-12, 12:-12]
    assert max(seams[58:62].mean(), seams[:, 58:62].mean()) < 0.1


def test_a_volume_in_tiles():
    clean, psf = blocks((8, 24, 96)), gaussian(1, 1, 1)
    whole, tiled = (up.restore(noisy(blurred(clean, psf), 3), psf, tile=t) for t in (None, 48))
    assert abs(psnr(tiled, clean) - psnr(whole, clean)) < 0.05


def test_a_budget_brings_tiles_with_one_noise_estimate(caplog):
    sizes = []
    with caplog.at_level(logging.INFO, "unrolled_prox"):
        up.restore(OBSERVED, PSF, memory=1e7, callback=lambda _, x: sizes.append(x.numel()))
    assert "tiles of" in caplog.text and caplog.text.count("noise estimated") == 1
    assert max(sizes) < 0.8 * OBSERVED.size


def test_gradients_pass_through_tiles():
    observed = torch.tensor(OBSERVED[:16], requires_grad=True)
    whole, tiled = (
        torch.autograd.grad(up.restore(observed, PSF, tile=t)[8, 60:84].sum(), observed)[0]
        for t in (None, 72)
    )
    assert (tiled - whole).norm() < 0.05 * whole.norm()


def refuse(*_, **__):
    raise AssertionError("something was computed")


@pytest.mark.parametrize("boundary", ["open", "periodic"])
def test_dask_is_lazy_and_gives_what_numpy_gives(boundary):
    observed = np.stack([OBSERVED[:20], 2 * OBSERVED[20:40]])
    valid = np.random.default_rng(0).random(observed.shape[1:]) > 0.1
    options = {"mask": valid, "boundary": boundary, "tile": 48, "iterations": 3}
    with dask.config.set(scheduler=refuse):
        lazy = up.restore(da.from_array(observed, (2, 7, 50)), PSF, **options)
    assert isinstance(lazy, da.Array) and lazy.numblocks == (2, 1, 3)
    result = pickle.loads(pickle.dumps(lazy)).compute(scheduler="threads")
    assert result.dtype == lazy.dtype
    np.testing.assert_allclose(result, up.restore(observed, PSF, **options), atol=0.02)


def test_dask_with_colour_alpha_and_upscaling():
    rgb = colour_photograph(40)[:12].astype(np.uint8)
    rgba, options = np.dstack([rgb, rgb[..., 0]]), {"channel_axis": -1, "upscale": 2, "tile": 16}
    lazy = up.restore(da.from_array(rgba, 9), iterations=2, **options)
    assert lazy.shape == (24, 80, 4)
    np.testing.assert_allclose(lazy.compute(), up.restore(rgba, iterations=2, **options), atol=0.02)
