"""A disk that fills at any point of a write leaves the old file whole, and says so."""

import contextlib
import signal

import numpy as np
import pytest

from unrolled_prox.io.files import write_image

resource = pytest.importorskip("resource")
# Its samples fill whole FITS blocks, so that no padding follows them.
PLANE = np.random.default_rng(0).integers(0, 255, (120, 144), np.uint8)


@contextlib.contextmanager
def room_for(size):
    previous = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    soft, hard = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, hard))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, (soft, hard))
        signal.signal(signal.SIGXFSZ, previous)


@pytest.mark.parametrize(
    "suffix", ["tif", "ome.tif", "npy", "jpg", "png", "fits", "fits.gz", "fits.fz", "mrc"]
)
def test_a_write_that_is_cut_short_is_an_error(tmp_path, suffix):
    write_image(path := tmp_path / f"a.{suffix}", PLANE)
    whole = path.read_bytes()
    for room in (10, len(whole) // 2, len(whole) - 50):
        with pytest.raises(OSError, match="not written"), room_for(room):
            write_image(path, PLANE, overwrite=True)
        assert (path.read_bytes(), [*tmp_path.iterdir()]) == (whole, [path])
