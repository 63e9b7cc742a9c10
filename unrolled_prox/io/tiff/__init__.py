"""TIFF: plain, ImageJ, OME, Micro-Manager and GeoTIFF. A result keeps its source's dialect."""

from .reading import companions, read
from .writing import check_shape, write

__all__ = ["check_shape", "companions", "read", "write"]
