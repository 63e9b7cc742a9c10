"""The images that a config names."""

import inspect
from collections.abc import Sequence
from typing import Any, NamedTuple

import torchvision

from .._checks import require
from .._text import suggestion
from . import datasets
from .config import DataConfig
from .datasets import Images
from .scenes import random_scene
from .seeding import generator

_SYNTHETIC_IMAGES = 200
# The stream of random numbers after those of training and validation.
_SCENES = 2


class Source(NamedTuple):
    """Images in their own units. With only `observed`, training needs no clean ones."""

    clean: Images | None
    observed: Images | None
    white: float | None = None  # if it is known, and not each image's peak


def open_source(
    data: DataConfig, given: tuple[Any, Any], synthetic_shape: Sequence[int], seed: int
) -> Source:
    """Return the `given` clean and observed datasets, or for each that is None, the config's."""
    clean, observed = given
    observed = data.observed if observed is None else observed
    if clean is None and data.torchvision is not None:
        clean = _torchvision_dataset(data, data.torchvision)
    clean = data.folder if clean is None else clean
    if clean is not None and observed is not None:
        return Source(*datasets.stored_pairs(clean, observed))
    if clean is not None:
        return Source(datasets.stored(clean), None)
    if observed is not None:
        return Source(None, datasets.stored(observed))
    require(
        bool(data.synthetic),
        "there are no images to train on: pass --data FOLDER, or set data.folder or data.observed",
    )
    odds = dict.fromkeys(data.synthetic, 1.0)
    scenes = Images(
        [f"synthetic scene {index}" for index in range(_SYNTHETIC_IMAGES)],
        lambda index: random_scene(generator(seed, _SCENES, index), synthetic_shape, odds)[None],
        is_kept=False,
    )
    return Source(scenes, None, 1.0)


def _torchvision_dataset(data: DataConfig, name: str) -> Any:
    known = [n for n, kind in vars(torchvision.datasets).items() if isinstance(kind, type)]
    require(name in known, f"torchvision has no dataset {name!r}; {suggestion(name, known)}")
    kind, options = getattr(torchvision.datasets, name), dict(data.options)
    if "root" in inspect.signature(kind).parameters and "root" not in options:
        require(data.folder is not None, f"{name} needs its root folder: pass --data FOLDER")
        options["root"] = str(data.folder)
    try:
        return kind(**options)
    except (TypeError, RuntimeError) as error:
        raise ValueError(f"torchvision's {name}: {error} (see data.options)") from error
