"""Sharing out the user's PSFs and noise levels among the items and their channels."""

import math
from typing import Any, NamedTuple

from torch import Tensor

from .._checks import require
from ..noise.estimation import NAMES
from ..noise.laws import Noise, levels_of, with_levels
from ..psf.intake import Blur, Psfs
from .layout import Layout


class Item(NamedTuple):
    """What the user says of one item's channels. Alpha is not among them."""

    blurs: list[Blur]
    noises: list[Noise | str]
    is_colour: bool
    label: str  # how messages about it begin


def describe_items(layout: Layout, psfs: Psfs | None, noise: Any) -> list[Item]:
    """Return a description of each item."""
    if not isinstance(noise, Noise | str):
        raise TypeError(
            f"noise is {noise!r}; use a model such as Gaussian(sigma), or one of {NAMES}"
        )
    require(isinstance(noise, Noise) or noise in NAMES, f"noise is {noise!r}; use one of {NAMES}")
    count, ndim = math.prod(layout.batch), len(layout.spatial)
    table = [[Blur.of(None, ndim)]]
    if psfs is not None:
        table = [[Blur.of(psf, ndim) for psf in row] for row in _packed(psfs, layout)]
    is_colour = ndim == 2 and layout.channels in (3, 4) and len(table[0]) == 1
    channels = range(3 if is_colour else layout.channels)
    items = []
    for index in range(count):
        row = table[index % len(table)]
        blurs = [row[channel % len(row)] for channel in channels]
        noises = [_noise_of(noise, layout, index, channel) for channel in channels]
        items.append(Item(blurs, noises, is_colour, f"item {index}: " if count > 1 else ""))
    return items


def _packed(psfs: Psfs, layout: Layout) -> Tensor:
    """Return the PSFs as `(item or 1, channel or 1, *spatial)`."""
    given, spatial = psfs.values.shape[: -psfs.ndim], psfs.values.shape[-psfs.ndim :]
    wanted = (*layout.batch, layout.channels)
    require(
        len(given) <= len(wanted) and all(n in (1, m) for n, m in zip(given, wanted)),  # noqa: B905
        f"the PSFs come in an arrangement of {tuple(given)}, but the axes of observed that are"
        f" not spatial have the lengths {layout.leading}; give one PSF, or one for each",
    )
    values = psfs.values.reshape(*given, *[1] * (len(wanted) - len(given)), *spatial)
    channels = values.shape[len(layout.batch)]
    if math.prod(values.shape[: len(layout.batch)]) > 1:
        values = values.expand(*layout.batch, channels, *spatial)
    return values.reshape(-1, channels, *spatial)


def _noise_of(noise: Noise | str, layout: Layout, index: int, channel: int) -> Noise | str:
    """Pick one plane's levels, from tensors with one per item or one per item and channel."""
    if isinstance(noise, str):
        return noise
    count, picked = math.prod(layout.batch), {}
    for name, level in levels_of(noise).items():
        if isinstance(level, Tensor):
            require(
                level.numel() in (1, count, count * layout.channels),
                f"the noise's {name} has shape {tuple(level.shape)}; give one number, or one for"
                f" each of the {count} items, or for each of their channels",
            )
            rows = level.reshape(min(count, level.numel()), -1).expand(count, layout.channels)
            picked[name] = rows[index, channel]
    return with_levels(noise, picked)
