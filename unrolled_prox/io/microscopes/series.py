"""The one adapter from what a microscope's file holds to an `Image`."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..checks import check_header, choose_series
from ..image import Image, Optics, calibration, positive, stated_saturation


class Series(NamedTuple):
    """One image of a file, as its header describes it.

    Attributes:
        sizes: The length of each axis in the samples' order, under our letter if it has one.
        load: Reads the samples.
        steps: The (step, unit) of each axis.
        bits: How many the detector fills, or 0 if that is unknown.
        imaged: Returns where the file has samples, or None if it has them everywhere.
    """

    name: str
    sizes: Mapping[str, int]
    dtype: Any
    load: Callable[[], np.ndarray]
    steps: Mapping[str, tuple[Any, str]]
    optics: Sequence[Optics]
    bits: int = 0
    imaged: Callable[[], np.ndarray | None] = lambda: None


def read_series(found: Sequence[Series], series: str | None, max_bytes: float) -> Image:
    """Load the series that the user chose, if its header passes, without axes of length 1."""
    sizes = [{a: n for a, n in each.sizes.items() if n != 1 or a in ("Y", "X")} for each in found]
    index = choose_series([each.name for each in found], [[*s.values()] for s in sizes], series)
    chosen, shape = found[index], tuple(sizes[index].values())
    check_header(shape, chosen.dtype, max_bytes)
    data = chosen.load().reshape(shape)
    axes = "".join(axis if axis in [*"TCZYXS"] else "N" for axis in sizes[index])
    imaged = chosen.imaged()
    return Image(
        data,
        axes,
        saturation=stated_saturation(data, chosen.bits),
        header={} if imaged is None else {"has_gaps": True},
        mask=None if imaged is None else imaged.reshape(shape),
        optics=tuple(chosen.optics) if len(chosen.optics) == sizes[index].get("C", 1) else (),
        **calibration({axis: step for axis, step in chosen.steps.items() if axis in axes}),
    )


def exciting_line(lasers: Iterable[Any], emission: float | None) -> float | None:
    """Return the laser line that is nearest below the emitted light, in nm."""
    lines = filter(None, map(positive, lasers))
    return max((line for line in lines if line < (emission or 0)), default=None)
