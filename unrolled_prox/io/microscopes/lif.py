"""Leica's LIF, by the library liffile. Each image of the project is a series."""

from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import liffile

from ..image import Image, Optics, positive
from .series import Series, exciting_line, read_series

_DIMENSIONS = {"1": "X", "2": "Y", "3": "Z", "4": "T"}


def read(path: Path, series: str | None, max_bytes: float) -> Image:
    with liffile.LifFile(path) as file:
        # Lifetime histograms are no images.
        found = [_series(image) for image in file.images if not image.is_flim]
        return read_series(found, series, max_bytes)


def _series(image: Any) -> Series:
    element, steps = image.xml_element.find("Data/Image"), {}
    for dimension in element.iterfind("ImageDescription/Dimensions/DimensionDescription"):
        # The length runs from the first sample to the last.
        gaps, unit = int(dimension.get("NumberOfElements")) - 1, dimension.get("Unit")
        if gaps and (axis := _DIMENSIONS.get(dimension.get("DimID"))) and unit in ("m", "s"):
            step = (positive(dimension.get("Length")) or 0) / gaps
            steps[axis] = (step * 1e6, "um") if unit == "m" else (step, unit)
    channels = element.findall("ImageDescription/Channels/ChannelDescription")
    bits = max((int(channel.get("Resolution", 0)) for channel in channels), default=0)
    optics = _optics(element, image.sizes.get("C", 1))
    return Series(image.path, image.sizes, image.dtype, image.asarray, steps, optics, bits)


def _optics(image: Element, count: int) -> list[Optics]:
    """Return each channel's optics. If the detectors do not add up, only the objective is known."""
    hardware = "Attachment[@Name='HardwareSetting']/"
    setting = next(iter(image.iterfind(hardware + "*[@NumericalAperture]")), Element("none"))
    lens = {
        "medium": setting.get("Immersion"),
        "na": setting.get("NumericalAperture"),
        "index": setting.get("RefractionIndex"),
    }
    scans = image.findall(hardware + "/LDM_Block_Sequential_List/ATLConfocalSettingDefinition")
    channels = [each for scan in scans or [setting] for each in _detected(scan, setting)]
    channels = channels or [
        {"name": each.get("UserDefName"), "wavelength": each.get("EmissionWavelength")}
        for each in setting.iter("WideFieldChannelInfo")
    ]
    if len(channels) != count:
        channels = [{"pinhole": setting.get("PinholeAiry")}] * count
    return [Optics.stated(**lens, **channel) for channel in channels]


def _detected(scan: Element, setting: Element) -> list[dict[str, Any]]:
    """Return, for each active detector, its band's middle, its laser line and its pinhole."""
    stated = setting.attrib | scan.attrib
    pinhole = positive(stated.get("PinholeAiry")) or 0
    # Leica's Airy unit is that of one reference wavelength, whatever the detector sees.
    reference = positive(stated.get("EmissionWavelengthForPinholeAiryCalculation"))
    bands = {b.get("Channel"): b for each in (setting, scan) for b in each.iterfind("Spectro/*")}
    lasers = [
        line.get("LaserLine")
        for line in scan.iterfind("AotfList//LaserLineSetting")
        if positive(line.get("IntensityDev"))
    ]
    channels = []
    for detector in scan.iterfind("DetectorList/Detector[@IsActive='1']"):
        band = bands.get(detector.get("Channel"), Element("transmitted light"))
        low, high = (positive(band.get(side)) or 0 for side in ("LeftWorld", "RightWorld"))
        middle = (low + high) / 2
        channels.append(
            {
                "name": band.get("DyeName", "").removeprefix("Leica/") or detector.get("Name"),
                "wavelength": middle,
                "excitation": exciting_line(lasers, middle),
                "pinhole": pinhole * reference / middle if reference and middle else pinhole,
            }
        )
    return channels
