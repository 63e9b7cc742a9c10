"""The survey of a large image sees all of it, in little memory."""

import tracemalloc

import dask.array as da
import numpy as np
import pytest

import unrolled_prox as up
from tests.restoration.pictures import gaussian, noisy, photograph

SMALL = {"memory": 8e6, "method": "fitted"}  # So that 600² counts as large.


@pytest.mark.parametrize("corner", [(3, 530), (290, 170)])
@pytest.mark.parametrize("wrap", [np.asarray, da.from_array])
def test_an_object_anywhere_in_an_empty_frame_is_found(wrap, corner):
    frame = np.zeros((1200, 600), np.float32)
    frame[corner[0] :, corner[1] :][:64, :64] = noisy(photograph() + 50, 8)
    if wrap is np.asarray:
        assert up.diagnose(frame, **SMALL).noise.variance(np.array(150.0)) == pytest.approx(64, 0.4)
    else:
        part = np.s_[corner[0] : corner[0] + 64, corner[1] : corner[1] + 64]
        result = up.restore(wrap(frame), tile=64, **SMALL)[part].compute()
        assert result.sum() == pytest.approx(frame.sum(), rel=0.01)


def test_a_small_mask_on_a_large_frame():
    mask = np.zeros((1200, 600), bool)
    mask[700:790, 140:230] = True
    found = up.diagnose(noisy(np.zeros(mask.shape), 1), mask=mask, **SMALL)
    assert found.noise.sigma == pytest.approx(1, rel=0.1)


def test_the_one_clipped_star_of_a_large_frame_is_seen():
    frame = noisy(np.full((1200, 600), 100), 5)
    frame[1000:1015, 300:315] += 1e6 * gaussian(2, 2)
    assert up.diagnose(frame.clip(0, 9000), **SMALL).findings[0].clipped_pixels > 0


def test_a_long_batch_is_surveyed_an_item_at_a_time():
    frames = np.broadcast_to(noisy(np.zeros((600, 600)), 1), (200, 600, 600))

    def stop(*_):
        raise InterruptedError

    tracemalloc.start()  # It counts NumPy's arrays, and not the result, which torch holds.
    try:
        with pytest.raises(InterruptedError):
            up.restore(frames, callback=stop, **SMALL)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 2 * SMALL["memory"]
