"""Choosing some of an image's channels, so that the others, such as transmitted light, stay."""

import dataclasses
import logging
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..io.image import Image

logger = logging.getLogger("unrolled_prox")


def chosen_channels(image: Image, wanted: Sequence[int | str] | None) -> tuple[int, ...] | None:
    """Return the indices of the channels with these indices or names. None stands for all."""
    if wanted is None:
        return None
    if "C" not in image.axes and image.length("S") > 2:
        axes = image.axes.replace("S", "C")
        raise ValueError(f"its colours are no channels; if they are dyes, give --axes {axes}")
    names = [each.name for each in image.optics] or [None] * image.length("C")
    labels = [f"{index} ({name})" if name else str(index) for index, name in enumerate(names)]
    chosen = []
    for each in [wanted] if isinstance(wanted, int | str) else wanted:
        text = str(each).strip().casefold()
        # A dye may be named by a number, such as 488.
        found = [i for i in range(len(names)) if str(i) == text]
        found = found or [i for i, name in enumerate(names) if name and name.casefold() == text]
        if len(found) != 1:
            raise ValueError(f"it has no one channel {each!r}; choose from {', '.join(labels)}")
        chosen += found
    if not chosen or len(set(chosen)) < len(chosen):
        raise ValueError(f"name one channel or more, each once, from {', '.join(labels)}")
    if others := [label for index, label in enumerate(labels) if index not in chosen]:
        restored = ", ".join(labels[index] for index in chosen)
        logger.info("channels restored: %s; passed through: %s", restored, ", ".join(others))
    return tuple(chosen) if len(names) > 1 else None


def only_channels(image: Image, chosen: Sequence[int] | None) -> Image:
    """Return an image of these channels alone."""
    if chosen is None:
        return image
    index = (*[slice(None)] * image.axes.index("C"), list(chosen))
    arrays = {name: getattr(image, name) for name in ("data", "variance", "mask")}
    arrays = {name: array[index] for name, array in arrays.items() if array is not None}
    optics = tuple(image.optics[channel] for channel in chosen) if image.optics else ()
    return dataclasses.replace(image, optics=optics, **arrays)


def with_channels(whole: Any, part: Any, chosen: Sequence[int], axis: int) -> Any:
    """Return `whole` in the type of `part`, whose channels take the chosen places."""
    before, pieces = [slice(None)] * axis, []
    for channel in range(whole.shape[axis]):
        array, index = (part, chosen.index(channel)) if channel in chosen else (whole, channel)
        pieces.append(array[(*before, slice(index, index + 1))].astype(part.dtype, copy=False))
    return np.concatenate(pieces, axis)
