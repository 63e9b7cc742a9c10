"""Taking in a PSF that varies over the field."""

import numpy as np

from .._checks import require
from ..operators.varying_blur import VaryingBlur
from ..psf.intake import Blur, Psfs


def read_field(blur: VaryingBlur, shape: tuple[int, ...], channel_axis: int | None) -> Psfs:
    """Return `(*leading, *nodes, *kernel)` PSFs of unit sum, for an observation of this shape."""
    psfs, has_channels = blur.psfs, channel_axis is not None
    # The axes may be those of nodes and kernels alone, or begin with (batch, channel).
    ndim, others = psfs.ndim // 2, len(shape) - has_channels
    names_channels = channel_axis is not None and 1 < psfs.shape[1] == shape[channel_axis]
    if ndim > min(others, 3) or (ndim == 3 and names_channels and psfs.shape[0] in (1, shape[0])):
        ndim -= 1
    require(
        0 < ndim <= others,
        f"the PSFs have shape {tuple(psfs.shape)}, but observed, of shape {shape}, has too few"
        " axes; give (*nodes, *kernel), with one node axis for each spatial axis",
    )
    if psfs.ndim > 2 * ndim and others == ndim:  # There is no batch axis.
        require(len(psfs) == 1, f"there are PSFs for {len(psfs)} items, but one observation")
        psfs = psfs[0]
    each = Psfs.read(list(psfs.flatten(0, -1 - ndim)))
    return Psfs(each.values.reshape(psfs.shape), each.host.reshape(psfs.shape), ndim)


def blur_of_field(psfs: np.ndarray, ndim: int) -> Blur:
    """Return a blur as wide as any of the nodes', which passes each frequency as the best does.

    So nothing that one part of the field shows is taken for noise, or for a hot pixel.
    """
    kernels, axes = psfs.reshape(-1, *psfs.shape[-ndim:]), tuple(range(-ndim, 0))
    blurs = [Blur.of(kernel, ndim) for kernel in kernels]
    if len(blurs) == 1:
        return blurs[0]
    gains = abs(np.fft.rfftn(kernels, axes=axes)).max(0)
    envelope = np.fft.fftshift(np.fft.irfftn(gains, kernels.shape[1:], axes))
    widths, extents = np.max([(blur.widths, blur.extents) for blur in blurs], 0).tolist()
    return Blur(envelope, tuple(widths), tuple(extents))
