"""MRC, the format of electron microscopy. A result keeps its source's origin, axes and labels."""

import warnings
from pathlib import Path

import mrcfile
import numpy as np
from mrcfile.utils import data_dtype_from_header, data_shape_from_header

from .checks import BadFile, check_header
from .formats import DELTAVISION
from .image import UNKNOWN, Image, calibration, transposed, with_rows

_HEADER_BYTES = 1024
_IMOD_STAMP, _IMOD_FIELDS = 1146047817, 152
_KEPT = "mapc mapr maps origin cellb nlabl label"


def read(path: Path, series: str | None, max_bytes: float) -> Image:
    # Instruments leave out the stamps that the 2014 standard asks for.
    with warnings.catch_warnings(action="ignore"):
        with mrcfile.open(path, header_only=True, permissive=True) as file:
            header = file.header.copy()
        if header.tobytes().startswith(DELTAVISION.signatures, DELTAVISION.offset):
            raise BadFile("is DeltaVision's kind of MRC, with channels; rename it to end in .dv")
        if header.mode in (3, 16, 101):
            raise NotImplementedError(f"mode {header.mode}: complex, colour or 4-bit samples")
        shape, dtype = data_shape_from_header(header), data_dtype_from_header(header)
        size = check_header(shape, dtype, max_bytes)
        if path.stat().st_size < _HEADER_BYTES + int(header.nsymbt) + size:
            raise BadFile("is truncated: its samples run past the end of the file")
        with mrcfile.open(path, permissive=True) as file:
            data = file.data.copy()
    stamp, flags = np.frombuffer(header.tobytes(), header.mode.dtype, 2, _IMOD_FIELDS)
    if header.mode == 0 and stamp == _IMOD_STAMP and not flags & 1:
        data = data.view(np.uint8)

    # Space group 0 stands for a stack of images, but many programs leave it so in a volume.
    axes = ("NZYX" if header.ispg else UNKNOWN + "YX")[-data.ndim :]
    steps = {}
    for axis, along in cell_axes(header).items():
        cells = int(header[f"m{along}"])
        steps[axis] = (float(header.cella[along]) / cells / 10 if cells else 0, "nm")
    return Image(data, axes, header={"mrc": header}, **calibration(steps))


def cell_axes(header: np.recarray) -> dict[str, str]:
    """Return the cell's axis along the columns, the rows and the sections."""
    order = [int(header[name]) for name in ("mapc", "mapr", "maps")]
    order = order if sorted(order) == [1, 2, 3] else [1, 2, 3]
    return {axis: "xyz"[n - 1] for axis, n in zip("XYZ", order, strict=True)}


def check_shape(path: Path, image: Image) -> None:
    """Raise if the format cannot hold an image of this shape."""
    lengths = zip(image.axes, image.data.shape, strict=True)
    stacked = sum(n > 1 for axis, n in lengths if axis not in "ZYX") - 2 * ("X" not in image.axes)
    if "S" in image.axes or image.data.ndim < 2 or stacked > 1:
        raise BadFile(f"MRC holds grey images or volumes, or one stack of them, not {image.axes}")


def write(path: Path, image: Image) -> None:
    check_shape(path, image)
    image = transposed(with_rows(image), "ZYX")
    data = image.data if image.data.dtype.char in "bhH" else image.data.astype(np.float32)
    ndim = 3 if "Z" in image.axes else 2
    data = data.reshape(-1, *data.shape[-ndim:])
    with mrcfile.new(path) as file, warnings.catch_warnings(action="ignore"):
        file.set_data(np.ascontiguousarray(data[0] if len(data) == 1 else data))
        if ndim == 2 and len(data) > 1:
            file.set_image_stack()
        header, source = file.header, image.header.get("mrc")
        if source is not None:
            for name in _KEPT.split():
                header[name] = source[name]
            for count in ("nx", "ny", "nz"):  # These are in voxels, which may be finer now.
                header[f"{count}start"] = source[f"{count}start"] * (header[count] // source[count])
        for axis, along in cell_axes(header).items():
            cells = 1 if axis == "Z" and ndim == 2 else data.shape[-1 - "XYZ".index(axis)]
            (metres,) = (image.units.get(axis) and image.voxel_size(axis)) or (0,)
            header[f"m{along}"], header.cella[along] = cells, cells * metres * 1e10
