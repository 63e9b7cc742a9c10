"""The OME-XML of a TIFF: its files, voxel sizes and optics, and the description of a result."""

import math
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import tifffile

from ..checks import BadFile, check_header
from ..depth import SCALE_NOTE, scale_note
from ..image import Image, Optics, convert_length, positive

_STEPS = {"X": "PhysicalSizeX", "Y": "PhysicalSizeY", "Z": "PhysicalSizeZ", "T": "TimeIncrement"}
_UNITS = {"um": "µm", "inch": "in", "angstrom": "Å"}
_UNITS |= {unit: unit for unit in ("m", "cm", "mm", "nm", "pm", "s", "ms", "min", "h")}
_WAVELENGTHS = {"wavelength": "EmissionWavelength", "excitation": "ExcitationWavelength"}
_TYPES = {"float": "f4", "double": "f8", "bit": "?", "complex": "c8", "double-complex": "c16"}
_SMALLEST_PAGE = 64  # Bytes, for the tags that no page can do without.
_NOT_XML = re.compile("[\0-\x08\v\f\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def whole_xml(xml: str, folder: Path) -> tuple[str, set[Path]]:
    """Return a set's description, which one of its files may hold for all, and those files."""
    root, files = ElementTree.fromstring(xml), set()
    if (pointer := root.find("{*}BinaryOnly")) is not None:
        files.add(holder := folder / pointer.attrib["MetadataFile"])
        if holder.is_file():
            is_tiff = holder.suffix.lower().startswith(".tif")
            xml = str(tifffile.tiffcomment(holder)) if is_tiff else holder.read_text("utf-8-sig")
            root = ElementTree.fromstring(xml)
    named = root.iterfind("{*}Image/{*}Pixels/{*}TiffData/{*}UUID[@FileName]")
    return xml, files | {folder / name for name in {each.attrib["FileName"] for each in named}}


def check_claims(xml: str, file_bytes: int, max_bytes: float) -> None:
    """Refuse more planes than the files have room for, before tifffile makes a list of them."""
    for pixels in _stored(ElementTree.fromstring(xml)):
        shape = [int(pixels.attrib[f"Size{axis}"]) for axis in "TCZYX"]
        runs = [int(run.get("PlaneCount", run.get("NumPlanes", 0))) for run in pixels]
        planes = max(math.prod(shape[:3]) // _samples(pixels), *runs)
        if planes > file_bytes / _SMALLEST_PAGE:
            kind = pixels.get("Type", "uint8")
            check_header([n for n in shape if n != 1], _TYPES.get(kind, kind), max_bytes)
            raise BadFile(f"is truncated: its header claims {planes} planes, and holds far fewer")


def _stored(root: Element) -> list[Element]:
    """Return the Pixels that have samples, each of which tifffile makes a series."""
    return [p for p in root.findall("{*}Image/{*}Pixels") if p.find("{*}TiffData") is not None]


def _samples(pixels: Element) -> int:
    first = pixels.find("{*}Channel")
    return 1 if first is None else int(first.get("SamplesPerPixel", 1))


@dataclass(frozen=True)
class Description:
    """A source's OME-XML, and the index of the series that was read."""

    xml: str
    index: int

    def steps(self) -> dict[str, tuple[str, str]]:
        pixels = self._elements()[2].attrib
        return {
            axis: (pixels[name], pixels.get(f"{name}Unit", "s" if axis == "T" else "um"))
            for axis, name in _STEPS.items()
            if name in pixels
        }

    def significant_bits(self) -> int:
        return int(self._elements()[2].get("SignificantBits", 0))

    def optics(self) -> tuple[Optics, ...]:
        """PinholeSize is left out: programs disagree on the plane in which they measure it."""
        root, image, pixels = self._elements()
        settings = next((each.attrib for each in image.iterfind("{*}ObjectiveSettings")), {})
        lenses = [each.attrib for each in root.iterfind("{*}Instrument/{*}Objective")]
        used = [lens for lens in lenses if lens.get("ID") == settings.get("ID")] or lenses
        lens = used[0] if len(used) == 1 else {}
        return tuple(
            Optics.stated(
                channel.get("Name") or channel.get("Fluor"),
                medium=f"{lens.get('Immersion')} {settings.get('Medium')}",
                na=lens.get("LensNA"),
                index=settings.get("RefractiveIndex"),
                **{
                    key: convert_length(
                        positive(channel.get(name)) or 0, channel.get(f"{name}Unit", "nm"), "nm"
                    )
                    for key, name in _WAVELENGTHS.items()
                },
            )
            for channel in pixels.iterfind("{*}Channel")
        )

    def without_regions(self) -> "Description | None":
        """Return this less its regions, which are drawn in pixels, or None if it has none."""
        root = ElementTree.fromstring(self.xml)
        if root.find("{*}ROI") is None:
            return None
        for parent in [root, *root]:
            parent[:] = [each for each in parent if not each.tag.endswith(("}ROI", "}ROIRef"))]
        return Description(ElementTree.tostring(root, "unicode"), self.index)

    def has_places(self) -> bool:
        """Whether it has regions of interest, or the stage's position."""
        root, _, pixels = self._elements()
        return root.find("{*}ROI") is not None or pixels.find("{*}Plane[@PositionX]") is not None

    def with_storage_of(self, fresh: Element) -> Element:
        """Return this description (instrument, channels, planes) for the samples of `fresh`."""
        root, image, pixels = self._elements()
        storage, images = _stored(fresh)[0], root.findall("{*}Image")
        # Plates refer to the images that this file no longer has.
        for other in images + (root.findall("{*}Plate") if len(images) > 1 else []):
            if other is not image:
                root.remove(other)
        root.set("UUID", fresh.get("UUID", ""))
        _replace_modulo(root, image, fresh)

        kept = {a for a in "CZT" if pixels.get(f"Size{a}") == storage.get(f"Size{a}")}
        channels = pixels.findall("{*}Channel")
        if "C" not in kept or _samples(pixels) != _samples(storage) or not channels:
            channels = storage.findall("{*}Channel")
        planes = pixels.findall("{*}Plane") if len(kept) == 3 else []
        for stale in ("SignificantBits", "BigEndian", "Interleaved"):
            pixels.attrib.pop(stale, None)
        pixels.attrib |= {name: value for name, value in storage.items() if name != "ID"}
        pixels[:] = [*channels, *storage.findall("{*}TiffData"), *planes]
        return root

    def _elements(self) -> tuple[Element, Element, Element]:
        """Return the root, the Image and its Pixels."""
        root = ElementTree.fromstring(self.xml)
        pixels = _stored(root)[self.index]
        return root, next(each for each in root if pixels in list(each)), pixels


def _replace_modulo(root: Element, image: Element, fresh: Element) -> None:
    """Axes beyond Z, C and T are an annotation, which must describe the new file's."""
    query = "{*}StructuredAnnotations/*[@Namespace='openmicroscopy.org/omero/dimension/modulo']"
    for old in root.findall(query):
        root.findall("{*}StructuredAnnotations")[0].remove(old)
        image[:] = [each for each in image if each.get("ID") != old.get("ID")]
    for new in fresh.findall(query):
        if root.find("{*}StructuredAnnotations") is None:
            place = len(root) - len(root.findall("{*}ROI"))
            root.insert(place, Element("StructuredAnnotations"))
        new.set("ID", "Annotation:Modulo")
        root.findall("{*}StructuredAnnotations")[0].append(new)
        # tifffile looks only at the first reference.
        place = len(image) - len(image.findall("{*}AnnotationRef"))
        image.insert(place, Element("AnnotationRef", ID="Annotation:Modulo"))


def metadata_of(image: Image) -> dict[str, Any]:
    """Return what tifffile needs. It does not escape text, so `describe` adds that."""
    metadata: dict[str, Any] = {"axes": image.axes}
    for axis, step in image.spacing.items():
        if unit := _UNITS.get(image.units.get(axis, "")):
            metadata |= {_STEPS[axis]: step, f"{_STEPS[axis]}Unit": unit}
    return metadata


def describe(path: Path, image: Image) -> None:
    """Give the OME-TIFF that tifffile wrote its source's description, or else the optics."""
    root = ElementTree.fromstring(tifffile.tiffcomment(path) or "")
    written = root.tag.partition("}")[0] + "}"
    if "ome" in image.header:
        root = image.header["ome"].with_storage_of(root)
    elif image.optics:
        _add_optics(root, image.optics)
    _state_scale(root.findall("{*}Image")[0], scale_note(image))
    # Readers look for plain tags under a default namespace.
    namespace = root.tag.partition("}")[0] + "}"
    for element in root.iter():
        element.tag = element.tag.removeprefix(namespace).removeprefix(written)
    root.set("xmlns", namespace.strip("{}"))
    xml = _NOT_XML.sub("\ufffd", ElementTree.tostring(root, "unicode"))
    tifffile.tiffcomment(path, f'<?xml version="1.0" encoding="UTF-8"?>{xml}'.encode())


def _state_scale(image: Element, note: str) -> None:
    """Put the scale of whole numbers where viewers show it, in place of the source's."""
    description = image.find("{*}Description")
    if description is None and note:
        earlier = ("AcquisitionDate", "ExperimenterRef")
        place = sum(each.tag.endswith(earlier) for each in image)
        image.insert(place, description := Element("Description"))
    if description is not None and (note or SCALE_NOTE.search(description.text or "")):
        description.text = f"{SCALE_NOTE.sub('', description.text or '').strip()}\n{note}".strip()


def _add_optics(root: Element, optics: tuple[Optics, ...]) -> None:
    image = root.findall("{*}Image")[0]
    for channel, each in zip(image.iterfind("{*}Pixels/{*}Channel"), optics, strict=False):
        values = {name: getattr(each, key) for key, name in _WAVELENGTHS.items()}
        channel.attrib |= _attributes(Name=each.name, **values)
    if optics[0].na or optics[0].index:
        root.insert(0, instrument := Element("Instrument", ID="Instrument:0"))
        SubElement(instrument, "Objective", _attributes(ID="Objective:0", LensNA=optics[0].na))
        settings = _attributes(ID="Objective:0", RefractiveIndex=optics[0].index)
        image[:0] = [
            Element("InstrumentRef", instrument.attrib),
            Element("ObjectiveSettings", settings),
        ]


def _attributes(**values: Any) -> dict[str, str]:
    return {name: str(value) for name, value in values.items() if value}
