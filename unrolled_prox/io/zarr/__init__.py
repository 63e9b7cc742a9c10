"""Zarr arrays and OME-Zarr images in a local folder. Samples load only when they are indexed."""

from .stores import check_shape, read, write

__all__ = ["check_shape", "read", "write"]
