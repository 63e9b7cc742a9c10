"""One call of `restore`: its tiles, and the restoration of some items within one tile."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._checks import require
from ..methods.borders import Boundary, grid_length
from . import colour
from .estimates import Callback, estimate, kinship
from .items import Item
from .pixels import Pixels
from .recipe import PlaneRecipe, Recipe
from .routes import bytes_needed
from .settings import Settings
from .tiles import Span, Tiling, within

# How far the penalties carry a pixel's influence, beyond the PSF.
_PENALTY_REACH = 14
# On a CPU, larger batches and tiles than these leave the cache and take longer for each pixel.
_CPU_BATCH_PIXELS = 2**16
_CPU_TILE_PIXELS = 2**20


@dataclass(frozen=True)
class Job:
    """What is known before any pixel is read.

    Attributes:
        tiling: The tiles, in observed pixels.
        batch: How many items to restore at a time.
    """

    settings: Settings
    tiling: Tiling
    batch: int

    @classmethod
    def plan(
        cls, settings: Settings, items: Sequence[Item], shape: tuple[int, ...], itemsize: int
    ) -> "Job":
        """Choose tiles for items of this spatial shape, whose samples take `itemsize` bytes."""
        all_extents = {blur.extents for item in items for blur in item.blurs}
        extents = [max(column) for column in zip(*all_extents, strict=True)]
        factors, wraps = settings.upscale, settings.boundary == "periodic"
        reach = [math.ceil((e + _PENALTY_REACH) / f) for e, f in zip(extents, factors, strict=True)]

        def grid(tiling: Tiling) -> tuple[int, ...]:
            axes = zip(tiling.largest, tiling.margins, extents, factors, strict=True)
            return tuple(
                grid_length(n * factor, extent, "periodic" if wraps and not margin else "open")
                for n, margin, extent, factor in axes
            )

        def cost(tiling: Tiling) -> float:
            return bytes_needed(grid(tiling), itemsize)

        is_cpu = settings.device.type == "cpu"
        if settings.tile == "auto":
            budget = settings.memory
            if is_cpu and len(shape) < 3:
                roomy = max(_CPU_TILE_PIXELS, math.prod(12 * r for r in reach))
                budget = min(budget, bytes_needed((roomy, *[1] * (len(shape) - 1)), itemsize))
            tiling = within(budget, cost, Tiling.candidates(shape, reach, wraps))
            require(
                cost(tiling) <= settings.memory,
                f"with this PSF the smallest tile needs {cost(tiling) / 1e6:.1f} MB, but memory is"
                f" {settings.memory / 1e6:.1f} MB; allow more, or crop the PSF",
            )
        else:
            tiling = Tiling.of(shape, settings.tile or shape, reach, wraps)
        batch = settings.memory // cost(tiling)
        if is_cpu:
            batch = min(batch, _CPU_BATCH_PIXELS // math.prod(grid(tiling)))
        return cls(settings, tiling, max(int(batch), 1))

    def restore_tile(
        self,
        data: Any,
        mask: Any,
        recipes: Sequence[Recipe],
        spans: Sequence[Span],
        callback: Callback | None = None,
    ) -> Tensor:
        """Return the core of one tile, given `(item, channel, *spatial)` data with its margins."""
        planes: list[tuple[Pixels, PlaneRecipe]] = []
        for index, recipe in enumerate(recipes):
            valid = None if mask is None else mask[index]
            pixels = Pixels.read(data[index], valid, recipe.saturation, self.settings.device)
            pixels = colour.to_opponent(pixels) if recipe.is_joint else pixels
            planes += zip(pixels.split(), recipe.planes, strict=True)
        families = defaultdict(list)
        for index, plane in enumerate(planes):
            families[kinship(*plane)].append(index)
        boundary: list[Boundary] = [
            "open" if margin else self.settings.boundary for margin in self.tiling.margins
        ]
        kept = (s.scaled(f).kept for s, f in zip(spans, self.settings.upscale, strict=True))
        core = (slice(None), *kept)
        results: dict[int, Tensor] = {}
        for family in families.values():
            for first in range(0, len(family), self.batch):
                members = family[first : first + self.batch]
                parts, plane_recipes = zip(*(planes[index] for index in members), strict=True)
                pixels = Pixels.joined(list(parts))
                x = estimate(pixels, plane_recipes, boundary, self.settings, callback)
                results.update(zip(members, x[core], strict=True))
        items = torch.stack([results[index] for index in range(len(planes))])
        pairs = zip(items.unflatten(0, (len(recipes), -1)), recipes, strict=True)
        return torch.stack([colour.from_opponent(x) if r.is_joint else x for x, r in pairs])
