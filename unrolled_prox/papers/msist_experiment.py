"""What the restorations of the MSIST paper share: Gaussian noise, a start, and the ISNR."""

from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor

from ..frames.base import Frame
from ..functions.gaussian import GaussianFidelity
from ..functions.penalty import Penalty
from ..functions.reweighting import Cauchy
from ..operators.convolution import Convolution
from ..operators.grid import Grid
from ..solvers.driver import solve
from ..solvers.msist import MSIST
from ..solvers.problem import Problem


@dataclass(frozen=True)
class Experiment:
    """One noisy draw of a blurred signal, image or volume, and the estimate to start from."""

    truth: Tensor
    data: GaussianFidelity
    blur: Convolution
    start: Tensor

    @classmethod
    def at_sigma(cls, truth: Tensor, blur: Convolution, sigma: float) -> Self:
        """Add noise of this standard deviation, and start from the observation."""
        noise = torch.randn(truth.shape, generator=torch.Generator().manual_seed(0))
        observed = blur(truth) + sigma * noise
        return cls(truth, GaussianFidelity(observed, sigma), blur, observed)

    @classmethod
    def at_bsnr(cls, truth: Tensor, blur: Convolution, bsnr: float) -> Self:
        """Add noise `bsnr` dB below the blurred truth (equation 24), and start from equation 26.

        That Wiener filter's constant suits a truth from 0 to 255.
        """
        sigma = float(blur(truth).std(correction=0)) * 10 ** (-bsnr / 20)
        data, grid = cls.at_sigma(truth, blur, sigma).data, Grid.of(truth)
        gram = blur.gram(grid)
        assert gram is not None
        wiener = grid.spectrum(blur.adjoint(data.observed)) / (gram + 1e-3 * sigma**2)
        return cls(truth, data, blur, grid.array(wiener))

    def isnr(self, x: Tensor) -> float:
        """Return the improvement on the observation in dB (equation 25)."""
        ratio = (self.data.observed - self.truth).norm() / (x - self.truth).norm()
        return 20 * float(ratio.log10())

    def run(
        self, penalty: Penalty, frame: Frame, iterations: int, **settings: Any
    ) -> tuple[list[float], Tensor]:
        """Return the ISNR after each iteration of `MSIST(**settings)`, and the last estimate."""
        curve: list[float] = []
        solution = solve(
            Problem(self.data @ self.blur, penalty @ frame, form="synthesis"),
            MSIST(**settings, reweighted=isinstance(penalty, Cauchy)),
            iterations=iterations,
            start=self.start,
            callback=lambda _, x: curve.append(self.isnr(x)),
        )
        return curve, solution.x
