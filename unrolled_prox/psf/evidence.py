"""How probable a picture is behind a given blur: the one measure on which all candidates compete.

The picture is y = k ∗ x + noise, and the sharp scene x is integrated out in two steps.

1. The filter W = conj(K)/|K| / √(|K|²S + N) undoes the blur's phase and whitens the picture, for a
   scene of spectrum S. It can be inverted, so p(y) = p(Wy)·|det W| exactly.
2. What is left of the blur is short, so small blocks of Wy are taken as independent. Each is
   Gaussian, given what the scene is there: points, texture or an edge at some angle, crisp or soft,
   at some contrast. How often each of these occurs is fitted to the picture.

So a kernel gains by foretelling which frequencies are missing, and by gathering each edge into few
blocks. It gains nothing from lines that all run one way or repeat, as S may have those itself.
"""

import math

import numpy as np
import torch
from scipy import fft, ndimage
from torch import Tensor
from torch.nn.functional import pad, unfold

from .blind_views import View

SOFT = 0.7  # The standard deviation of a soft edge in a sharp photograph, in pixels.
_BLOCK, _LEAST_BLOCKS = 4, 100
_MARGIN = 24  # Unseen pixels that part opposite borders on the periodic grid.
_EDGE_ANGLES, _SECTORS = 8, 36
# A block's variances over the picture's: of the scene, and of noise that changes with the light.
_CONTRASTS, _NOISES = 4.0 ** torch.arange(-5, 5), torch.tensor([0.25, 1, 4])
# Over an octave a scene's power falls to about a quarter, and behind a blur further. What keeps
# more than this share is a pattern.
_OCTAVE = 0.4
_FILL_STEPS, _FIT_STEPS, _MIXTURE_STEPS = 10, 4, 8


class Judge:
    """Weighs kernels against one view. It decides and does not compute, so it runs on the CPU.

    Attributes:
        power: The view's periodogram in units of its noise, laid out as by `rfft2`.
        frequency: The size of each of its frequencies, in radians per pixel.
        pixels: How many pixels the evidence rests on.
    """

    def __init__(self, view: View) -> None:
        plane, valid = view.plane.cpu(), view.valid.cpu()
        self.shape = rows, columns = [fft.next_fast_len(n + _MARGIN, True) for n in plane.shape]
        margins = (0, columns - plane.shape[1], 0, rows - plane.shape[0])
        self.unseen = 1 - pad(valid, margins).float()
        # For each offset, the share of the seen pixels that it takes to an unseen one.
        overlaps = torch.fft.irfft2(torch.fft.rfft2(1 - self.unseen).abs().square(), self.shape)
        self.leaving = 1 - overlaps / valid.sum()
        self.down = 2 * math.pi * torch.fft.fftfreq(rows)[:, None]
        self.across = 2 * math.pi * torch.fft.rfftfreq(columns)
        self.frequency, angle = self.down.hypot(self.across), self.down.atan2(self.across)
        # The Laplacian's spectrum. Periods over 64 pixels say nothing of the blur.
        self.rough = 4 - 2 * self.down.cos() - 2 * self.across.cos() + (2 * math.pi / 64) ** 2
        # Weights for a mean over all frequencies, of which `rfft2` holds half.
        self.weights = (1.0 + (self.across.sin() > 1e-5)) / (rows * columns)
        self.sector = (angle * _SECTORS / math.pi).round().long().flatten() % _SECTORS
        self.scenes = _scenes(self.frequency, angle, self.rough)

        plane = pad(((plane - plane[valid].mean()) / view.noise).where(valid, 0), margins)
        self.plane = self._filled(plane, self.rough**2, 4 * _FILL_STEPS)
        self.counts = _telling(self.plane, self.unseen)
        self.pixels = int(self.counts.sum()) * _BLOCK**2
        self.power = torch.fft.rfft2(self.plane).abs().square() / valid.sum()
        self.peaks = _peaks(self.power)

    def __call__(self, kernel: np.ndarray) -> float:
        """Return log p(picture | kernel) in nats per pixel, but for a constant."""
        down, across = self._waves(*(torch.arange(n) - n // 2 for n in kernel.shape))
        transfer = down.T @ torch.tensor(kernel / kernel.sum(), dtype=down.dtype) @ across
        passed = transfer.real**2 + transfer.imag**2
        scene = self._spectrum(passed * self.peaks)
        precision = 1 / (passed * self.peaks * scene + 1)
        plane = self._filled(self.plane, precision, _FILL_STEPS)
        white = self._filtered(plane, torch.polar(precision.sqrt(), transfer.angle()))
        scenes = self.scenes * (scene * self.rough * self.weights).sum()
        scenes = torch.cat([scenes, scene[None]]) * (passed * self.peaks * precision)
        blocks = _mixture(
            _blocks(white)[self.counts],
            self._covariances(scenes),
            self._covariances(precision[None])[0],
        )
        # The unseen pixels are free to take up some of the misfit, the more the wider the kernel.
        # So count what spills there, and the second term of Szegő's formula for the determinant.
        spill = (white.square().sum() / (white.square() * (1 - self.unseen)).sum()).log()
        cepstrum = torch.fft.irfft2(precision.log(), self.shape)
        determinant = cepstrum[0, 0] - (cepstrum.square() * self.leaving).sum() / 2
        return blocks / _BLOCK**2 + float(determinant - spill) / 2

    def _spectrum(self, passed: Tensor) -> Tensor:
        """Fit S = a(direction)·rough^−b to the periodogram, by Fisher's scoring."""
        terms = torch.stack([torch.ones_like(self.rough), -self.rough.log()]).flatten(1)
        power, passed = self.power.flatten(), passed.flatten()
        level = ((power - 1).relu() * self.rough.flatten()).sum() / passed.sum()
        fit = torch.tensor([math.log(level + 1e-3), 1])
        for _ in range(_FIT_STEPS):
            total = passed * (fit @ terms).exp() + 1
            slopes = terms * (1 - 1 / total)
            step = (slopes @ slopes.T + torch.eye(2)).inverse() @ (slopes @ (power / total - 1))
            fit += step / step.abs().max().clamp_min(1)
            fit[1].clamp_(0, 1.6)  # From stars to the smoothest photographs.
        scene = (fit @ terms).exp()
        for _ in range(_FIT_STEPS - 1):
            total = passed * scene + 1
            found, due = (
                torch.bincount(self.sector, (1 - 1 / total) * each, _SECTORS) + 3
                for each in (power / total, 1)
            )
            scene = scene * (found / due)[self.sector]
        return scene.view_as(self.rough)

    def _filled(self, plane: Tensor, precision: Tensor, steps: int) -> Tensor:
        """Move the unseen pixels to their most probable values, by conjugate gradients."""
        inverse = 1 / (precision + 0.02 * precision.mean())
        residual = -self._filtered(plane, precision) * self.unseen
        direction, before = torch.zeros_like(plane), torch.ones(())
        for _ in range(steps):
            guess = self._filtered(residual, inverse) * self.unseen
            size = (guess * residual).sum()
            direction, before = guess + size / (before + 1e-30) * direction, size
            mapped = self._filtered(direction, precision) * self.unseen
            step = size / ((direction * mapped).sum() + 1e-30)
            plane, residual = plane + step * direction, residual - step * mapped
        return plane

    def _filtered(self, plane: Tensor, gains: Tensor) -> Tensor:
        return torch.fft.irfft2(torch.fft.rfft2(plane) * gains, self.shape)

    def _waves(self, rows: Tensor, columns: Tensor) -> tuple[Tensor, Tensor]:
        """Return e^(i·offset·frequency) along each axis. They transform to the conjugate of K."""
        return (1j * rows[:, None] * self.down.T).exp(), (1j * columns[:, None] * self.across).exp()

    def _covariances(self, spectra: Tensor) -> Tensor:
        """Return, for each power spectrum, the covariance of a block's pixels."""
        down, across = self._waves(*[torch.arange(1 - _BLOCK, _BLOCK)] * 2)
        across = (across * self.weights).T
        parts = (spectra @ part.contiguous() for part in (across.real, across.imag))
        by_lag = (down @ torch.complex(*parts)).real.double()
        y, x = torch.cartesian_prod(*[torch.arange(_BLOCK)] * 2).T
        return by_lag[:, y[:, None] - y + _BLOCK - 1, x[:, None] - x + _BLOCK - 1]


def _blocks(plane: Tensor) -> Tensor:
    return unfold(plane[None, None], _BLOCK, stride=_BLOCK)[0].T


def _telling(plane: Tensor, unseen: Tensor) -> Tensor:
    """Return which blocks are whole and have more scene than noise round them, if enough have.

    Bare paper or sky is as probable behind any blur, but its noise, once filtered, does not fit in
    a block.
    """
    values, is_whole = plane.double().numpy(), _blocks(unseen).sum(1) == 0
    means, squares = (ndimage.uniform_filter(each, 3 * _BLOCK - 1) for each in (values, values**2))
    is_telling = is_whole & (_blocks(torch.from_numpy(squares - means**2)).median(1).values > 2)
    return is_telling if is_telling.sum() >= _LEAST_BLOCKS else is_whole


def _scenes(frequency: Tensor, angle: Tensor, rough: Tensor) -> Tensor:
    """Return the spectra of texture, edges and points, each with differences of mean square 1."""
    turns = torch.arange(_EDGE_ANGLES)[:, None, None] * math.pi / _EDGE_ANGLES
    squared = frequency**2
    # An edge's ridge is about as wide as the step between the angles.
    ridges = (squared + 0.01).sqrt() / (squared * ((angle - turns).sin() ** 2 + 0.03) + 0.01) ** 1.5
    crisp = torch.cat([1 / rough[None], ridges])
    spectra = torch.cat([crisp, crisp * (-squared * SOFT**2).exp(), torch.ones_like(rough)[None]])
    return spectra / (spectra * rough).mean((1, 2), keepdim=True)


def _peaks(power: Tensor) -> Tensor:
    """Return the factor by which a pattern lifts each frequency. No blur does that.

    Stripes that bend or crowd make a hill and no spike, so the level is read an octave lower.
    """
    near = ndimage.uniform_filter(power.double().numpy(), 3, mode=["wrap", "mirror"]).clip(1)
    level = np.exp(ndimage.uniform_filter(np.log(near), 11, mode=["wrap", "mirror"]))
    level = np.maximum(level, near)  # A long streak leaves a narrow ridge through the origin.
    rows, columns = fft.fftfreq(len(near), 1 / len(near)), np.arange(near.shape[1])
    lower = level[np.ix_(*(np.rint(each / 2).astype(int) for each in (rows, columns)))]
    return torch.from_numpy(near / lower / _OCTAVE).float().clamp_min(1)


def _mixture(blocks: Tensor, scenes: Tensor, noise: Tensor) -> float:
    """Return the blocks' mean log density under the best mixture of N(0, c·scene + n·noise)."""
    root = torch.linalg.cholesky(noise + 1e-5 * noise.diag().diag()).inverse()
    gains, axes = torch.linalg.eigh(root @ scenes @ root.T)
    squares = (blocks @ (root.T @ axes).float()).square()
    variances = (gains.relu().float()[..., None, None] * _CONTRASTS[:, None] + _NOISES).flatten(2)
    sizes = variances.log().sum(1, keepdim=True)
    logs = torch.baddbmm(sizes, squares, 1 / variances, beta=-0.5, alpha=-0.5)
    logs = logs.transpose(0, 1).flatten(1)
    top = logs.amax(1)
    odds = logs.sub_(top[:, None]).clamp_min_(-40).exp_()  # Denormal numbers are slow.
    shares = torch.full(odds.shape[1:], 1 / odds.shape[1])
    for _ in range(_MIXTURE_STEPS):
        shares = shares * ((1 / (odds @ shares)) @ odds) / len(odds) + 1e-9
    return float(((odds @ shares).log() + top).mean() + root.diagonal().log().sum())
