"""Data in the form that the fitted rule and the models work on: without units, on a grid."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..functions.fidelity import Fidelity, broadcast_mask
from ..imaging import completion
from ..imaging.forward import MULTIPLE, ForwardModel, Instrument
from ..imaging.statistics import Statistics
from ..noise.laws import Laplace, Noise, Poisson
from ..operators.bands import per_item
from ..operators.base import Operator
from ..operators.convolution import Filter
from ..operators.differences import Gradient
from ..operators.grid import Grid

FEATURES = ("noise", "psf_energy", "low_band", "information", "poisson", "laplace")


@dataclass(frozen=True)
class Normalised:
    """Data divided by its contrast, on a periodic grid. Made by `normalise`.

    Attributes:
        fidelity: The data term, which holds the data and the mask.
        noise: The noise model, in the same units.
        model: The forward model.
        sigma: The noise's root mean square, σ/s; shape `(batch,)`.
        features: The numbers named in `FEATURES`, of order 1; shape `(batch, feature)`.
        completed: The half spectrum of the blurred scene's estimate, unobserved pixels filled in.
        contrast: s in data units, shape `(batch,)`.
        spacing: The relative distance between samples along each axis, or None if it is equal.
        variance: That of each pixel, if the noise model does not give it.
        spectrum: The noise's power over σ² in each of `spectrum.RINGS`; None if it is white.
        doubt: The share of σ² that stands for an inexact PSF.
        is_estimated: Whether the noise was read from the data.
        floor: The least that each item's scene can be, if that is known.
        planes: How many items in a row make one picture: 1, or the 3 of `opponent`.
    """

    fidelity: Fidelity
    noise: Noise
    model: ForwardModel
    sigma: Tensor
    features: Tensor
    completed: Tensor
    contrast: Tensor
    spacing: Sequence[float] | None = None
    variance: Tensor | None = None
    spectrum: Tensor | None = None
    doubt: Tensor | float = 0.0
    is_estimated: bool = False
    floor: Tensor | None = None
    planes: int = 1

    @property
    def grid(self) -> Grid:
        return self.model.grid

    @property
    def blur(self) -> Operator:
        return self.model.blur

    @property
    def passed(self) -> Tensor:
        """|H|² at each frequency."""
        return self.model.passed

    def scene(self, x: Tensor) -> Tensor:
        """Return an estimate in the units of the data, and as a view holds its planes."""
        return x * per_item(self.contrast, x)

    def filled(self) -> "Normalised":
        """Return the same with the completed data as its observation, and so without a mask."""
        if self.fidelity.mask is None or self.blur.gram(self.grid) is None:
            return self
        return replace(self, fidelity=self.noise.fidelity(self.grid.array(self.completed)))

    def tikhonov(self, weight: Tensor) -> Tensor:
        """Return argmin ‖Hx − y‖²/σ² + weight·‖∇x‖² for the completed y; one weight per item."""
        grid = self.grid
        damping = per_item(weight * self.sigma**2, self.completed) * Gradient().gram(grid)
        spectrum = self.completed
        if isinstance(self.blur, Filter):
            spectrum = spectrum * self.blur.conjugate
        return grid.array(spectrum * (1 / (self.passed + damping)))

    def in_data_units(self, x: Tensor) -> Tensor:
        """Return an estimate on the grid with the size and the units of the original data."""
        return self.model.cropped(self.scene(x))


def normalise(
    observed: Tensor,
    instrument: Instrument,
    noise: Noise,
    mask: Tensor | None = None,
    statistics: Statistics | None = None,
    steps: int = completion.STEPS,
) -> Normalised:
    """Prepare data for the fitted rule or a model. Everything here is differentiable.

    Args:
        observed: Shape `(batch, channel, *spatial)`.
        instrument: What it was seen through.
        noise: The noise model, in data units.
        mask: True where a pixel is valid; broadcasts against `observed`.
        statistics: Those of the whole image, if this is a part of it.
        steps: As in `View.filling_steps`.
    """
    Grid.of(observed)  # It names what is wrong with the tensor.
    mask = None if mask is None else broadcast_mask(mask, observed)
    statistics = statistics or Statistics.of(observed, noise, mask)
    contrast, sigma = statistics.contrast, statistics.sigma / statistics.contrast
    if mask is not None:
        observed = torch.where(mask, observed, 0)
    model = instrument.model(observed, MULTIPLE)
    data, mask = model.padded(observed / per_item(contrast, observed)), model.seen(mask, observed)
    grid, power, noise = model.grid, model.passed, noise.rescaled(1 / contrast)
    roughness = Gradient().gram(grid)
    scene = power * scene_spectrum(roughness)
    covariance = scene + per_item(sigma**2, data)
    signal = noise.signal(data)
    features = features_of(sigma, power, roughness, scene / covariance, noise, grid)
    whole = signal if mask is None else completion.completed(signal, mask, covariance, steps)
    fidelity, spectrum = noise.fidelity(data, mask), grid.spectrum(whole)
    return Normalised(
        fidelity, noise, model, sigma, features, spectrum, contrast, instrument.spacing
    )


def scaled_floor(floor: Tensor | None, contrast: Tensor) -> Tensor | None:
    """Return a floor over each item's contrast."""
    if floor is None:
        return None
    # A colour difference's floor is −∞, which would give the contrast a gradient of NaN.
    scaled = floor.nan_to_num(neginf=0) / per_item(contrast, floor)
    return torch.where(floor.isfinite(), scaled, floor)


def scene_spectrum(roughness: Tensor) -> Tensor:
    """Return the power spectrum of a typical scene of unit variance, given |∇|²."""
    return 0.15 / (roughness + 0.002)


def features_of(
    sigma: Tensor, power: Tensor, roughness: Tensor, kept: Tensor, noise: Noise, grid: Grid
) -> Tensor:
    """Describe the noise and the blur. `kept` is the Wiener filter's gain at each frequency."""
    # A half spectrum holds the last axis's frequency 0 once, and stands for the others twice.
    omega = grid.frequencies()[-1].abs()
    counts = torch.where((omega == 0) | (omega > 3.14159), 1.0, 2.0) * torch.ones_like(roughness)

    def mean(spectrum: Tensor, weight: Tensor) -> Tensor:
        average = (spectrum * weight).sum(grid.axes) / weight.sum()
        return (average.mean(1) if average.ndim else average).expand(sigma.shape[0])

    columns = [
        sigma.log() + 1.5,
        mean(power, counts).log() / 2 + 1,
        mean(power, counts * torch.exp(-4 * roughness)).log() + 0.5,
        mean(kept, counts).log() + 2,
        torch.full_like(sigma, float(isinstance(noise, Poisson))),
        torch.full_like(sigma, float(isinstance(noise, Laplace))),
    ]
    return torch.stack(columns, 1).to(sigma)
