"""Microscopes' own formats. A library reads each, and `series.py` makes an `Image` of it."""
