"""Trying methods on hidden pixels, to find the mixture of them that predicts those best.

It needs white noise: a pixel's neighbours must tell nothing of its own.
"""

import itertools
from collections.abc import Sequence

import numpy as np
import torch

from .._arrays import both
from .._checks import require, unchecked
from ..imaging.light import keeping_light, measured
from ..imaging.residual import noise_variance
from .base import Method
from .scene import Scene

# Weights are multiples of one over this, so that no method is run for a part that cannot be seen.
PARTS = 8
_HIDDEN = 0.15


def tried(scene: Scene, methods: Sequence[Method], most: Sequence[int]) -> list[int]:
    """Return how many of the `PARTS` each method gets, given the most that it may.

    That is the mean of all mixtures, each weighed by the likelihood of the hidden pixels. Unlike
    the likeliest one, it changes little with the data, and averages where the data cannot tell.
    """
    errors, variance = _errors(scene, methods)
    mixtures = np.array([m for m in _mixtures(len(methods)) if (m <= most).all()])
    # Bright pixels count for less, but dark ones not for all.
    errors = errors / np.sqrt(variance + variance.mean())
    require(bool(np.isfinite(errors).all()), "a method reached NaN or infinity; use float64")
    costs = ((mixtures @ (errors @ errors.T)) * mixtures).sum(1)
    likelihood = np.exp(errors.shape[1] / 2 * np.log((costs.min() + 1e-30) / (costs + 1e-30)))
    mean = likelihood @ mixtures / likelihood.sum()
    return mixtures[((mixtures - mean) ** 2).sum(1).argmin()].tolist()


def _errors(scene: Scene, methods: Sequence[Method]) -> tuple[np.ndarray, np.ndarray]:
    """Return each method's errors at the hidden pixels, and the variance of those pixels."""
    with torch.no_grad(), torch.autocast("cpu", enabled=False), unchecked():
        view, run = scene.trial(methods)
        pictures = view.values[:: view.planes]
        is_hidden = np.random.default_rng(0).random(pictures.shape) < _HIDDEN
        shown = both(view.valid, torch.from_numpy(~is_hidden).repeat_interleave(view.planes, 0))
        partial = view._replace(values=view.values * shown, valid=shown)
        predictions = [keeping_light(partial, m(partial, run)).predicted for m in methods]
        data = view.as_channels(view.noise.law.signal(view.values))
        variance = noise_variance(view, sum(predictions) / len(methods)).expand_as(data)  # type: ignore[arg-type]
        counted = measured(view)
    is_scored = is_hidden if counted is None else is_hidden & counted.numpy()
    where = np.broadcast_to(is_scored, data.shape)
    errors = np.stack([(data - predicted).numpy()[where] for predicted in predictions])
    return errors.astype(float), variance.numpy()[where].astype(float)


def _mixtures(count: int) -> list[np.ndarray]:
    chosen = itertools.combinations_with_replacement(range(count), PARTS)
    return [np.bincount(each, minlength=count) for each in chosen]
