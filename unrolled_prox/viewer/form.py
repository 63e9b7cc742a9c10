"""The plug-in's fields, and the request that they add up to."""

from pathlib import Path
from typing import Any

from magicgui import widgets
from napari.layers import Image as ImageLayer

from ..psf.microscope import KINDS
from . import layers
from .origin import origin_of
from .request import Request

OPTICS, BEADS, FILE, AUTO, NONE = "optics", "beads layer", "file", "auto", "none: only denoise"
PREVIEW = "unrolled-prox preview"


class Form:
    """The fields that say what to restore, and with which PSF."""

    def __init__(self, viewer: Any) -> None:
        def images(_: Any = None) -> list[tuple[str, Any]]:
            found = (each for each in viewer.layers if isinstance(each, ImageLayer))
            return [(each.name, each) for each in found if each.name != PREVIEW]

        def text(label: str, tooltip: str) -> widgets.LineEdit:
            return widgets.LineEdit(label=label, tooltip=tooltip)

        self.layer = widgets.ComboBox(label="Image", choices=images)
        self.axes = text("Axes", "A letter each: Z depth, T time, C channels, S colour, N other")
        self.channels = text("Channels", "Those to restore, as in 0,2; empty for all")
        self.voxel = text("Voxel (µm)", "The size along Z, Y and X, as in 0.3, 0.1, 0.1")
        self.source = widgets.ComboBox(label="PSF", choices=[OPTICS, BEADS, FILE, AUTO, NONE])
        self.kind = widgets.ComboBox(label="Microscope", choices=list(KINDS))
        self.na = text("NA", "The objective's numerical aperture")
        self.wavelength = text("Emission (nm)", "The wavelength of the emitted light")
        self.more = text("More", "Further keys of the PSF, as in index=1.515,pinhole=0.8")
        self.beads = widgets.ComboBox(label="Beads", choices=images)
        self.file = widgets.FileEdit(label="PSF file")
        self._of_source = {
            OPTICS: [self.kind, self.na, self.wavelength, self.more],
            BEADS: [self.beads],
            FILE: [self.file],
        }
        self.fields: list[Any] = [self.layer, self.axes, self.channels, self.voxel, self.source]
        self.fields += [each for group in self._of_source.values() for each in group]
        self._filled_for: Any = None
        self.layer.changed.connect(self.fill_in)
        for each in (self.source, self.axes):
            each.changed.connect(self.show_relevant)

    def fill_in(self) -> None:
        """Show what a newly chosen layer and its file say."""
        if (layer := self.layer.value) is self._filled_for or layer is None:
            return
        self._filled_for, origin = layer, origin_of(layer)
        self.axes.value, self.channels.value = layers.likely_axes(layer, origin), ""
        sizes = layers.voxel_size(layer, layers.image_of(layer, origin, self.axes.value))
        self.voxel.value = ", ".join(f"{size:.6g}" for size in sizes)
        stated = origin.image.optics if origin else ()
        for key in ("na", "wavelength"):
            known = dict.fromkeys(f"{v:.4g}" for each in stated if (v := getattr(each, key)))
            hint = f"{', '.join(known)}, from the file" if known else ""
            getattr(self, key).native.setPlaceholderText(hint)
            if known:  # What was typed for another layer must not outrank this one's file.
                getattr(self, key).value = ""
        if any(each.pinhole for each in stated):
            self.kind.value = "confocal"

    def show_relevant(self) -> None:
        self.channels.visible = "C" in self.axes.value.upper()
        for source, group in self._of_source.items():
            for each in group:
                each.visible = source == self.source.value

    def state(self) -> tuple[Any, ...]:
        """Return what differs whenever the request would."""
        values = [each.value for each in self.fields]
        return (*values, *(id(each.data) for each in values if isinstance(each, ImageLayer)))

    def request(self) -> Request:
        """Return what the fields ask for, or raise and name the field that is wrong."""
        if (layer := self.layer.value) is None:
            raise ValueError("open an image first")
        origin = origin_of(layer)
        image = layers.image_of(layer, origin, self.axes.value.strip())
        try:
            spacing = tuple(map(float, self.voxel.value.replace(",", " ").split()))
        except ValueError:
            raise ValueError("the voxel size should read like 0.3, 0.1, 0.1") from None
        channels = self.channels.value.split(",") if "C" in image.axes else []
        psf, word, unsaved = self._psf()
        return Request(
            layer.name,
            image,
            origin,
            psf,
            word,
            spacing,
            tuple(filter(None, map(str.strip, channels))),
            (*[layer.name] * (origin is None), *unsaved),
        )

    def _psf(self) -> tuple[Any, str | None, list[str]]:
        """Return the PSF for the call, for the command, and any layer that has no file."""
        source, word = self.source.value, None
        if source == BEADS:
            if (beads := self.beads.value) is None:
                raise ValueError("open an image of beads, or of a PSF")
            origin = origin_of(beads)
            if origin and origin.channel is None and origin.series is None:
                return layers.calibrated(beads, origin), str(origin.path), []
            return layers.calibrated(beads, origin), f"{beads.name}.tif", [beads.name]
        if source == OPTICS:
            typed = {key: getattr(self, key).value.strip() for key in ("na", "wavelength")}
            keys = [f"{key}={value}" for key, value in typed.items() if value]
            listed = ",".join(filter(None, [*keys, self.more.value.replace(" ", "")]))
            word = f"{self.kind.value}:{listed}".removesuffix(":")
        elif source == FILE:
            if self.file.value == Path():
                raise ValueError("choose the PSF's file")
            word = str(self.file.value)
        elif source == AUTO:
            word = AUTO
        return word, word, []
