"""Salt and pepper are told from ink, highlights, counts and clipped noise."""

import numpy as np
import pytest
import torch

from tests.restoration.pictures import counted, noisy, page, photograph
from unrolled_prox.noise.stuck import find_stuck

FLAT = np.ones((128, 128))
PICTURE = noisy(20 + 0.8 * photograph(128, 128), 3).round()
CLEAN = {
    "few photons": counted(0.05 * FLAT),
    "some photons": counted(2 * FLAT),
    "counts behind a tone curve": (40 * counted(2 * FLAT) ** 0.45).round(),
    "counts after flat-fielding": counted(1.5 * FLAT) * noisy(FLAT, 0.03),
    "clipped noise": noisy(128 * FLAT, 60).clip(0, 255),
    "clipped highlights": PICTURE.clip(40, 160),
    "bitmap print": np.where(page(10, is_bitmap=True) > 0, noisy(230 + 0 * page(), 2), 0),
    "a lattice of zeros": PICTURE * (np.indices(FLAT.shape) % 2).any(0),
}


@pytest.mark.parametrize("name", CLEAN)
def test_the_scene_and_the_noise_do_not_stick(name):
    assert find_stuck(CLEAN[name].astype(float)) == ()


@pytest.mark.parametrize("share", [0.0008, 0.02, 0.2])
@pytest.mark.parametrize("ground", ["picture", "paper"])
def test_salt_is_found_and_a_white_patch_is_not(ground, share):
    image = (
        PICTURE.copy()
        if ground == "picture"
        else noisy(243 * FLAT, 1).round() - 200 * (PICTURE < 60)
    )
    is_salt = np.random.default_rng(2).random(FLAT.shape) < share
    is_salt[17:43, 17:43] = False
    image[is_salt] = image[20:40, 20:40] = 255
    (stuck,) = find_stuck(image)
    found = stuck.pixels(image)
    assert np.count_nonzero(is_salt & ~found) <= 1 and not found[21:39, 21:39].any()
    assert np.array_equal(stuck.pixels(torch.from_numpy(image)), found)
