"""FITS. A result keeps its source's header, WCS included, and the file's other extensions."""

from .reading import read
from .writing import write

__all__ = ["read", "write"]
