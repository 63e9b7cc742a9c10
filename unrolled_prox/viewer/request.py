"""What the plug-in's form asks for: as a call on the whole, as a preview, and as a command."""

import dataclasses
import os
import shlex
import subprocess
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..images.channels import chosen_channels
from ..images.psf_hints import is_auto
from ..images.psf_sources import PsfSources
from ..images.restore import restore_image
from ..io.checks import MAX_BYTES, check_header
from ..io.formats import result_suffix, split_name
from ..io.image import Image, cropped, spatial_axes
from ..io.psf_grid import nearest_node
from ..io.steps import steps_of
from .origin import Origin

Ranges = tuple[tuple[int, int], ...]


@dataclass(frozen=True, eq=False)
class Request:
    """All but the strength, which changes while the PSFs stay.

    Attributes:
        name: The layer's.
        psf: What `restore_image` takes.
        psf_word: The same for `--psf`.
        unsaved: The layers that have no file for the command to name.
    """

    name: str
    image: Image
    origin: Origin | None
    psf: Any
    psf_word: str | None
    spacing: tuple[float, ...]
    channels: tuple[str, ...]
    unsaved: tuple[str, ...]
    _found: dict[Any, Any] = field(default_factory=dict)

    def restored(self, strength: float, callback: Callable[..., Any]) -> np.ndarray:
        """Return the whole result."""
        image, options = _loaded(self.image), self._options(strength, callback)
        return restore_image(image, self._sources(), channels=self.channels or None, **options).data

    def preview(self, part: Ranges, strength: float, callback: Callable[..., Any]) -> np.ndarray:
        """Return the result of a part by itself, with the PSF that the whole would get."""
        window = {place: slice(*ends) for place, ends in enumerate(part)}
        piece, psf = _loaded(cropped(self.image, window)), self._sources()
        if "C" in piece.axes:
            channel = part[piece.axes.index("C")][0]
            chosen = chosen_channels(self.image, self.channels or None)
            if chosen is not None and channel not in chosen:
                return piece.data
            psf = psf.for_channels([channel], self.image.length("C"))
        if is_auto(self.psf):
            spatial = spatial_axes(piece)
            item = {place: window[place] for place in window if piece.axes[place] not in spatial}
            if (key := tuple(part[place] for place in item)) not in self._found:
                psfs = psf.for_image(_loaded(cropped(self.image, item)), dict.fromkeys(spatial, 1))
                self._found[key] = psfs
            middle = [
                np.mean(range(n)[window.get(place, slice(None))]) / max(n - 1, 1)
                for place, n in enumerate(self.image.data.shape)
                if piece.axes[place] in spatial
            ]
            nearest = [nearest_node(each, middle).data for each in self._found[key]]
            psf = PsfSources.of(nearest, self._spacing())
        return restore_image(piece, psf, **self._options(strength, callback)).data

    def command(self, strength: float) -> str:
        """Return the command line that gives the same result."""
        origin, axes = self.origin, self.image.axes
        source = str(origin.path) if origin else f"{self.name}.tif"
        stem, suffix = split_name(source)
        target = f"{stem}-restored{result_suffix(suffix).removesuffix('.fz')}"
        words = ["unrolled-prox", "restore", source, "-o", target]
        channels = self.channels
        if origin and origin.channel is not None:
            channels = (str(origin.channel),)
        file_axes = origin.file_axes(axes) if origin else axes
        options = {
            "--psf": self.psf_word,
            "--series": origin and origin.series,
            "--axes": None if origin and file_axes == origin.axes else file_axes,
            "--spacing": ",".join(f"{size:.10g}" for size in self._spacing() or ()),
            "--channels": ",".join(channels),
            "--strength": None if strength == 1 else f"{strength:g}",
        }
        words += [word for flag, value in options.items() if value for word in (flag, value)]
        return subprocess.list2cmdline(words) if os.name == "nt" else shlex.join(words)

    def _options(self, strength: float, callback: Callable[..., Any]) -> dict[str, Any]:
        return {"strength": strength, "callback": callback, "spacing": self._spacing()}

    def _sources(self) -> PsfSources:
        """Beads are measured once, for all previews."""
        if "sources" not in self._found:
            psf = _loaded(self.psf) if isinstance(self.psf, Image) else self.psf
            sources = PsfSources.of(psf, self._spacing())
            if self.origin and self.origin.channel is not None:
                sources = sources.for_channels([self.origin.channel], self.origin.channels)
            self._found["sources"] = sources
        return self._found["sources"]

    def _spacing(self) -> tuple[float, ...] | None:
        """Return the form's voxel size, unless it only repeats the file's."""
        steps = steps_of(self.image)
        stated = [steps[axis].size for axis in spatial_axes(self.image) if axis in steps]
        is_same = len(stated) == len(self.spacing) and np.allclose(stated, self.spacing, rtol=1e-3)
        return None if is_same else self.spacing or None


def _loaded(image: Image) -> Image:
    if not isinstance(image.data, np.ndarray):
        try:
            check_header(image.data.shape, image.data.dtype, MAX_BYTES)
        except ValueError:
            raise ValueError("the layer is too large to load; use the command on Zarr") from None
    return dataclasses.replace(image, data=np.asarray(image.data))
