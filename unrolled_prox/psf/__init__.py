"""Point spread functions: their shapes, and how to measure or estimate them."""
