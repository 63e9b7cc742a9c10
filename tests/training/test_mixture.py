"""The shipped model's recipe."""

import numpy as np
import pytest
import pywt.data
import torch
from scipy import signal

import unrolled_prox as up
from unrolled_prox._config import load_config
from unrolled_prox.noise.spectrum import powers_of
from unrolled_prox.training import datasets
from unrolled_prox.training.camera import photograph
from unrolled_prox.training.checkpoints import Snapshot
from unrolled_prox.training.config import TrainingConfig
from unrolled_prox.training.mixture import Mixture, draw

GREYS = [pywt.data.camera(), pywt.data.ascent(), pywt.data.aero()]
PICTURES = [np.stack(GREYS[i:] + GREYS[:i], -1)[200:300, 200:300] for i in range(3)]
IMAGES = datasets.scaled(datasets.stored(PICTURES), colour=True)


def test_the_recipe_builds_the_shipped_architecture():
    first = load_config("shipped", TrainingConfig).model.build().config
    assert first | {"denoiser": True} == up.Model.shipped().config  # which the next stage adds


def test_the_recipe_resumes_to_the_weights_of_an_unbroken_run(tmp_path):
    small = ["data.crop=32", "data.validation=1", "batch_size=2", "model.adaptive=[8, 8, 8]"]
    small.append("optimisation.decay_share=0")
    for name, steps in (("whole", 6), ("broken", 3), ("broken", 6)):
        overrides = [*small, f"optimisation.steps={steps}"]
        up.train("shipped", PICTURES, output=tmp_path / name, overrides=overrides, progress=False)
    whole, broken = (Snapshot.load(tmp_path / n / "last.safetensors") for n in ("whole", "broken"))
    torch.testing.assert_close(whole.weights, broken.weights, rtol=0, atol=0)
    assert whole.progress.last_score > whole.progress.first_score


@pytest.mark.parametrize("colour", [0, 1])
@pytest.mark.parametrize("kind", ["poisson", "laplace", "correlated"])
def test_a_batch_has_the_blur_and_about_the_noise_that_it_states(kind, colour):
    shares = {"poisson": 0, "laplace": 0, "correlated": 0, kind: 1}
    mixture = Mixture(blurred=1, open=1, wrong_psf=0, colour=colour, **shares)
    for seed in range(3):
        view, clean = draw(np.random.default_rng(seed), mixture, IMAGES, 2, 80, 0.5)
        reach = view.instrument.extents[0] // 2
        pairs = zip(clean[:, 0], view.instrument.psf[:, 0].expand(len(clean), -1, -1), strict=True)
        blurred = torch.tensor(np.array([signal.convolve2d(*pair, "valid") for pair in pairs]))
        inner = ..., slice(reach, -reach), slice(reach, -reach)
        residual = view.values[inner] - blurred[:, None]
        stated = view.noise.variance(view.values).flatten(1).mean(1).sqrt()
        error = (residual.flatten(1).std(1) / stated).log().abs().max()
        assert error < (1.7 if kind == "correlated" else 0.25)


def test_a_camera_leaves_noise_that_is_correlated_and_most_so_in_colour():
    slopes = []
    for seed in range(8):
        clean, noisy = photograph(np.random.default_rng(seed), np.full((3, 64, 64), 0.4, "f4"))
        assert np.ptp(clean[:, 4:-4, 4:-4]) < 1e-5 and abs(noisy.mean() - clean.mean()) < 0.02
        red, green, blue = noisy - clean
        slopes.append([p[1] / p[4] for p in map(powers_of, (red + green + blue, red - blue))])
    brightness, colour = np.median(slopes, 0)
    assert colour > brightness > 2


def test_parts_of_large_photographs_are_softer_and_noisier_than_they_state():
    def traits(large):
        mixture, rows = Mixture(blurred=0, colour=1, camera=1, large=large), []
        for seed in range(12):
            view, clean = draw(np.random.default_rng(seed), mixture, IMAGES, 2, 48, 0.5)
            noise = (view.values - clean)[0].std()
            rows.append([clean[0].diff(2).std() / clean[0].std(), view.whole.sigma[0] / noise])
        return np.median(rows, 0)

    assert (traits(1) < 0.9 * traits(0)).all()


def test_a_share_beyond_one_is_refused():
    with pytest.raises(ValueError, match="colour is a share"):
        load_config("shipped", TrainingConfig, ["mixture.colour=30"])
