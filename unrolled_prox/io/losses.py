"""What a source's header says that only its own format can hold."""

from collections.abc import Iterator

from .formats import FITS, MRC, TIFF, ZARR, Format
from .image import Image


def facts_of_one_format(image: Image) -> Iterator[tuple[Format, str]]:
    """Yield the format and the name of each such fact whose loss deserves a warning."""
    header = image.header
    if any(key in header.get("fits", ()) for key in ("CRVAL1", "PLTRAH")):
        yield FITS, "the world coordinates"
    if "geotiff" in header:
        yield TIFF, "the place on the map"
    if "white_is_zero" in header:
        yield TIFF, "white as zero"
    if header.get("imagej", {}).keys() & {"ROI", "Overlays", "xorigin", "yorigin", "zorigin"}:
        yield TIFF, "ImageJ's origin, selection and overlays"
    if "ome" in header and header["ome"].has_places():
        yield TIFF, "the stage's position and the regions of interest"
    if "mrc" in header and any(header["mrc"].origin.item()):
        yield MRC, "the origin"
    if attributes := header.get("ome_zarr"):
        multiscale = attributes.get("ome", attributes)["multiscales"][0]
        holders = [multiscale, *multiscale["datasets"]]
        steps = [step for each in holders for step in each.get("coordinateTransformations", ())]
        if any(any(step.get("translation", ())) for step in steps):
            yield ZARR, "the translation"
