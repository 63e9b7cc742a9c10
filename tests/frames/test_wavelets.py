import itertools

import numpy as np
import pytest
import pywt
import torch

from tests.support import assert_adjoint, assert_frame, assert_same, grid_of, randn
from unrolled_prox.frames.wavelets import ShiftedWavelets, Wavelets

ORTHOGONAL = [name for family in ("haar", "db", "sym", "coif") for name in pywt.wavelist(family)]
# PyWavelets warns when a filter is longer than the signal, which wraps correctly all the same.
pytestmark = pytest.mark.filterwarnings("ignore:Level value")


def assert_equals_pywavelets(wavelet, shape, levels):
    x = randn(2, 1, *shape)
    axes = range(2, x.ndim)
    lowpass, *details = pywt.wavedecn(x.numpy(), wavelet, "periodization", levels, axes)
    keys = ["".join(passes[::-1]) for passes in itertools.product("ad", repeat=len(shape))][1:]
    expected = [np.stack([level[key] for key in keys], 2) for level in reversed(details)]
    for ours, theirs in zip(
        Wavelets(wavelet, levels)(x).arrays, [*expected, lowpass[:, :, None]], strict=True
    ):
        assert_same(ours, torch.from_numpy(theirs))


def test_every_orthogonal_filter_equals_pywavelets():
    for name in ORTHOGONAL:
        assert_equals_pywavelets(name, (48,), levels=3)


@pytest.mark.parametrize("name", ["haar", "db3", "sym8", "coif2"])
@pytest.mark.parametrize("shape", [(16, 24), (8, 16, 24)])
def test_images_and_volumes_equal_pywavelets(name, shape):
    assert_equals_pywavelets(name, shape, levels=3)


def test_takes_a_custom_filter():
    wavelet = pywt.Wavelet("mine", pywt.orthogonal_filter_bank(pywt.Wavelet("db2").dec_lo))
    assert_equals_pywavelets(wavelet, (8, 8), levels=2)


@pytest.mark.parametrize("shape", [(16,), (15,), (1,), (8, 12), (6, 9), (4, 4, 4), (3, 4, 6)])
@pytest.mark.parametrize("shifts", [1, 2, 3])
def test_is_tight_at_any_size(shape, shifts):
    frame = ShiftedWavelets("db2", 2, shifts)
    assert_frame(frame, shape)
    assert frame.gram(grid_of(shape)) == shifts ** len(shape)


def test_is_a_basis_only_if_the_size_divides():
    grid = grid_of((8, 12))
    assert Wavelets("db2", 2).cogram(grid) == Wavelets("db2", 2).on(grid).cogram(grid) == 1
    assert Wavelets("db2", 3).cogram(grid) is None
    assert ShiftedWavelets("db2", 2).cogram(grid) is None


def test_each_shift_is_the_basis_of_the_shifted_image():
    x = randn(1, 2, 8, 16)
    shifted = ShiftedWavelets("sym3", 2)(x)
    for index, (columns, rows) in enumerate(itertools.product(range(2), repeat=2)):
        single = Wavelets("sym3", 2)(x.roll((-rows, -columns), (2, 3)))
        for ours, expected in zip(shifted.arrays, single.arrays, strict=True):
            assert_same(ours[:, :, index::4], expected)


@pytest.mark.parametrize("frame", [Wavelets("sym4", 2), ShiftedWavelets("haar", 2)], ids=repr)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_adjoint(frame, dtype, device):
    assert_adjoint(frame, randn(2, 3, 12, 10, dtype=dtype, device=device))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("dmey",), "off being orthonormal"),
        (("morl",), "no wavelet 'morl'"),
        ((4,), "the wavelet is 4"),
        (("haar", 0), "levels"),
    ],
)
def test_refuses(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        Wavelets(*arguments)


@pytest.mark.parametrize("name", ["bior2.2", "bior4.4", "rbio3.1"])
def test_biorthogonal_filters(name):
    x = randn(1, 1, 8, 4)
    bands = Wavelets(name, 1)(x)
    lowpass, details = pywt.dwt2(x[0, 0].numpy(), name, "periodization")
    assert_same(bands.lowpass[0, 0, 0], torch.tensor(lowpass))
    assert_same(bands.details[0][0, 0], torch.tensor(np.stack(details)))
    for frame, shape in [
        (Wavelets(name, 2), (8, 4)),
        (Wavelets(name, 2), (6,)),
        (ShiftedWavelets(name, 2), (8,)),
    ]:
        assert_frame(frame, shape, 1e-8)
