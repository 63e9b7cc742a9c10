"""`check`, against residuals that SciPy works out."""

import logging

import numpy as np
import pytest
import torch
from scipy import ndimage

import unrolled_prox as up
from tests.restoration.pictures import (
    blurred,
    colour_photograph,
    counted,
    gaussian,
    noisy,
    photograph,
)

PSF, CLEAN = gaussian(1.2, 1.6), photograph()
OBSERVED = noisy(blurred(CLEAN, PSF, "wrap"), 3)
KNOWN = {"noise": up.Gaussian(3.0), "boundary": "periodic"}


@pytest.mark.parametrize("tile", [None, 32])
def test_it_is_the_residual_that_scipy_gives(tile):
    result = 0.99 * ndimage.gaussian_filter(CLEAN, 0.4)
    predicted = blurred(result, PSF, "wrap")
    found = up.check(OBSERVED, result, PSF, tile=tile, **KNOWN)
    assert found.residual == pytest.approx(np.sqrt(np.mean((OBSERVED - predicted) ** 2)) / 3, 1e-3)
    assert found.light == pytest.approx(predicted.sum() / OBSERVED.sum(), abs=1e-4)
    assert found.problems == ()


@pytest.mark.parametrize(
    ("observed", "truth", "options"),
    [
        (2 * counted(blurred(CLEAN + 9, PSF) / 2), CLEAN + 9, {"noise": up.Poisson(2.0)}),
        (noisy(blurred(CLEAN, PSF), 5), CLEAN, {}),
        (np.where(np.eye(64), np.nan, OBSERVED), torch.tensor(CLEAN), KNOWN),
        (np.pad(OBSERVED[8:-8, 8:-8], 8), np.pad(CLEAN[8:-8, 8:-8], 8), KNOWN),
        (OBSERVED[::2, ::2], CLEAN, KNOWN | {"upscale": 2}),
        (OBSERVED, ndimage.gaussian_filter(CLEAN, 1, mode="wrap"), KNOWN | {"resolution": 2.355}),
        (
            noisy(blurred(colour_photograph(), PSF[..., None]), 3),
            colour_photograph(),
            {"channel_axis": -1, "noise": up.Gaussian(3.0)},
        ),
    ],
    ids=["photons", "estimated", "holes", "margin", "upscale", "resolution", "colour"],
)
def test_the_truth_leaves_just_the_noise(observed, truth, options):
    found = up.check(observed, truth, PSF, **options)
    assert (found.residual, found.light) == (pytest.approx(1, abs=0.1), pytest.approx(1, abs=0.01))


@pytest.mark.parametrize(
    ("result", "words"),
    [(0.92 * CLEAN, "92% of the data's light"), (np.roll(CLEAN, 1, 0), "misses the data")],
)
def test_a_wrong_result_has_a_problem(result, words):
    assert words in " ".join(up.check(OBSERVED, result, PSF, **KNOWN).problems)


def test_restore_logs_its_own_check_and_warns_only_of_a_bad_one(caplog):
    with caplog.at_level(logging.INFO, "unrolled_prox"):
        result = up.restore(OBSERVED, PSF, **KNOWN)
        assert caplog.messages[-1] == f"check: {up.check(OBSERVED, result, PSF, **KNOWN)}"
        assert max(record.levelno for record in caplog.records) == logging.INFO
        up.restore(OBSERVED, PSF, floor=150, **KNOWN)
    assert caplog.records[-1].levelno == logging.WARNING


@pytest.mark.parametrize(
    ("result", "message"),
    [(CLEAN[1:], r"would give \(64, 64\)"), (np.where(np.eye(64), np.nan, CLEAN), "NaN")],
)
def test_a_result_that_cannot_be_scored_is_named(result, message):
    with pytest.raises(ValueError, match=message):
        up.check(OBSERVED, result, PSF)


def test_nothing_to_score_is_no_pass():
    with pytest.raises(ValueError, match="no pixel can be scored"):
        up.check(OBSERVED, CLEAN, PSF, mask=np.arange(64) == 0, noise=up.Gaussian(3.0))
