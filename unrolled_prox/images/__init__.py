"""From an `Image` to a restored one: its axes, its PSFs and its metadata around `restore`."""
