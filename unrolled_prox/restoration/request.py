"""The arguments of one call, checked and shared out among the items and their channels."""

import math
import numbers
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from torch import Tensor

from .._arrays import Array, library, on_host
from .._checks import require
from ..imaging.upscaling import pixel_area
from ..methods.names import method_for
from ..noise.encoding import Encoding
from ..noise.estimation import NAMES
from ..noise.laws import Noise, levels_of, with_levels
from ..noise.pixels import Raw
from ..operators.varying_blur import VaryingBlur
from ..psf.intake import Blur, Psfs
from . import arrays, options
from .fields import blur_of_field, read_field
from .layout import Layout
from .options import Options
from .tiles import Tiling, choose_tiles


class Item(NamedTuple):
    """What the user says of one item's channels, in plain numbers. Alpha is not among them."""

    blurs: list[Blur]
    noises: list[Noise | str]
    is_colour: bool
    label: str  # how messages about it begin


@dataclass(frozen=True)
class Request:
    """All that is known before a pixel is read.

    Attributes:
        options: What all items share.
        layout: Of the observation.
        items: What differs between them.
        psfs: `(item or 1, channel or 1, *spatial)`, or None.
        levels: The noise's levels that are tensors, each `(item, channel)`.
        tiling: The tiles, in observed pixels.
        batch: How many planes to solve at a time.
        limit: The largest value of the observation's type, if that is an integer.
        varies: Whether the PSFs end in `(*nodes, *kernel)`.
        cost: The method's working memory, in bytes for each pixel of its grid.
    """

    options: Options
    layout: Layout
    items: list[Item]
    psfs: Tensor | None
    levels: dict[str, Tensor]
    tiling: Tiling
    batch: int
    limit: float | None
    varies: bool
    cost: float

    def resized(self, spatial: tuple[int, ...]) -> "Request":
        """Return the same request for images of another size."""
        tiling, batch = choose_tiles(self.options, spatial, _extents(self.items), self.cost)
        layout = replace(self.layout, spatial=spatial)
        return replace(self, layout=layout, tiling=tiling, batch=batch)


def read_request(observed: Any, psf: Any, given: dict[str, Any]) -> tuple[Request, Raw, Array]:
    """Take the arguments of `restore`. Return the request, the data, and any alpha channel."""
    observed, spacing = arrays.checked(observed), given["spacing"]
    if varies := isinstance(psf, VaryingBlur):
        require(given["boundary"] == "open", 'a PSF that varies needs boundary="open"')
        psfs: Psfs | None = read_field(psf, tuple(observed.shape), given["channel_axis"])
    else:
        psfs = None if psf is None else Psfs.read(psf)
    require(
        not isinstance(spacing, numbers.Number),
        f"spacing is {spacing}; give one size for each axis",
    )
    ndim = psfs.ndim if psfs else None if spacing is None else len(spacing)
    layout = Layout.of(tuple(observed.shape), ndim, given["channel_axis"])
    ndim, limit = len(layout.spatial), arrays.integer_limit(observed)
    factors = options.counts_per_axis("upscale", given["upscale"], ndim)
    if psfs and psfs.host.size == 1 == max(factors) and not (varies or psfs.values.requires_grad):
        psfs = None  # A single point, as `estimate_psf` gives for a sharp picture, is no blur.
    if psfs is None and max(factors) > 1:
        area = pixel_area(factors)
        psfs = Psfs(area, area.numpy(), ndim)
    device = options.read_device(given["device"], arrays.device_of(observed))
    white = (limit or 1.0) if given["white"] is None else given["white"]
    encoding = Encoding.read(given["encoding"], white)
    if varies and psfs is not None:
        nodes = tuple(psfs.values.shape[-2 * ndim : -ndim])
        require(
            all(
                n <= max(m * f // 2, 1)
                for n, m, f in zip(nodes, layout.spatial, factors, strict=True)
            ),
            f"there are {nodes} nodes for {layout.spatial} pixels; give (*nodes, *kernel)",
        )
    plain = ("strength", "boundary", "saturation", "iterations", "tol", "floor")
    method = options.read_method(given["method"], device)
    settled = Options(
        method=method_for(method, given["iterations"] is not None or given["tol"] is not None),
        module=None if isinstance(method, str) else method,
        tile=options.read_tile(given["tile"], ndim),
        device=device,
        upscale=factors,
        spacing=options.read_spacing(spacing, factors),
        memory=options.DEFAULT_MEMORY if given["memory"] is None else given["memory"],
        bad_pixels=bool(given["bad_pixels"]),
        # Noise alone is better removed on the curve, which is made to even it out.
        encoding=None if psf is None else encoding,
        resolution=options.read_resolution(
            given["resolution"], [n * f for n, f in zip(layout.spatial, factors, strict=True)]
        ),
        **{name: given[name] for name in plain},
    )
    require(
        given["variance"] is None or not isinstance(given["noise"], Noise),
        "give either a noise model or a variance, not both",
    )
    items, levels = _items(layout, psfs, varies, given["noise"])
    cost = settled.method.bytes_per_pixel(ndim, psfs is not None, 3 if items[0].is_colour else 1)
    cost *= arrays.float_type(observed).itemsize / 4
    tiling, batch = choose_tiles(settled, layout.spatial, _extents(items), cost)
    tensor = None if psfs is None else packed_psfs(psfs.values, layout, varies)
    request = Request(settled, layout, items, tensor, levels, tiling, batch, limit, varies, cost)

    mask, variance = (
        a
        if (a := given[name]) is None
        else arrays.spread_over(name, a, observed, given["channel_axis"])
        for name in ("mask", "variance")
    )
    whole, channels = Raw(observed, mask, variance).mapped(layout.pack), len(items[0].blurs)
    return request, whole.mapped(lambda array: array[:, :channels]), whole.data[:, channels:]


def _extents(items: list[Item]) -> list[int]:
    return [max(c) for c in zip(*{b.extents for item in items for b in item.blurs}, strict=True)]


def packed_psfs(values: Array, layout: Layout, varies: bool) -> Array:
    """Return `(*leading, *spatial)` PSFs as `(item or 1, channel or 1, *spatial)`."""
    ndim = len(layout.spatial) * (1 + varies)
    given, spatial = tuple(values.shape[:-ndim]), values.shape[-ndim:]
    wanted = (*layout.batch, layout.channels)
    require(
        len(given) <= len(wanted) and all(n in (1, m) for n, m in zip(given, wanted)),  # noqa: B905
        f"the PSFs come in an arrangement of {given}, but the axes of observed that are not"
        f" spatial have the lengths {layout.leading}; give one PSF, or one for each",
    )
    values = values.reshape(*given, *[1] * (len(wanted) - len(given)), *spatial)
    channels = values.shape[len(layout.batch)]
    if math.prod(values.shape[: len(layout.batch)]) > 1:
        values = library(values).broadcast_to(values, (*layout.batch, channels, *spatial))
    return values.reshape(-1, channels, *spatial)


def per_plane(name: str, level: Array, layout: Layout) -> Array:
    """Return a noise level as `(item, channel)`, given one, one per item, or one per plane."""
    count, size = math.prod(layout.batch), math.prod(level.shape)
    require(
        size in (1, count, count * layout.channels),
        f"the noise's {name} has shape {tuple(level.shape)}; give one number, or one for"
        f" each of the {count} items, or for each of their channels",
    )
    rows = level.reshape(min(count, size), -1)
    return library(level).broadcast_to(rows, (count, layout.channels))


def _items(
    layout: Layout, psfs: Psfs | None, varies: bool, noise: Any
) -> tuple[list[Item], dict[str, Tensor]]:
    if not isinstance(noise, Noise | str):
        raise TypeError(
            f"noise is {noise!r}; use a model such as Gaussian(sigma), or one of {NAMES}"
        )
    require(isinstance(noise, Noise) or noise in NAMES, f"noise is {noise!r}; use one of {NAMES}")
    given = {} if isinstance(noise, str) else levels_of(noise)
    levels = {k: per_plane(k, v, layout) for k, v in given.items() if isinstance(v, Tensor)}
    numbers = {name: on_host(level) for name, level in levels.items()}
    count, ndim = math.prod(layout.batch), len(layout.spatial)
    table = [[Blur.of(None, ndim)]]
    if psfs is not None:
        read = blur_of_field if varies else Blur.of
        table = [[read(psf, ndim) for psf in row] for row in packed_psfs(psfs.host, layout, varies)]
    # Channels with a plain PSF each are dyes, and with a grid each they are colours.
    is_colour = ndim == 2 and layout.channels in (3, 4) and (varies or len(table[0]) == 1)
    channels = range(3 if is_colour else layout.channels)
    items = []
    for index in range(count):
        row = table[index % len(table)]
        blurs = [row[channel % len(row)] for channel in channels]
        noises = [
            with_levels(noise, {name: float(a[index, channel]) for name, a in numbers.items()})  # type: ignore[arg-type]
            for channel in channels
        ]
        items.append(Item(blurs, [*noises], is_colour, f"item {index}: " if count > 1 else ""))
    return items, levels
