"""A Gaussian data term as a sum of squares, for the solvers that exploit its gradient."""

from typing import NamedTuple

from torch import Tensor

from ..functions.gaussian import GaussianFidelity
from ..operators.bands import per_item
from ..operators.base import Operator
from ..operators.weighting import Weighting


class Squares(NamedTuple):
    """f(x) = ‖operator(x) − target‖² / (2·variance), with `variance` of shape `(batch,)`."""

    operator: Operator
    target: Tensor
    variance: Tensor

    @classmethod
    def of(cls, fidelity: GaussianFidelity, operator: Operator) -> "Squares":
        """Restate `fidelity @ operator`. A mask or a map of σ becomes weights of at most 1."""
        observed, sigma, mask = fidelity.observed, fidelity.sigma, fidelity.mask
        variances = fidelity.variances()
        least = variances.flatten(1).amin(1)
        if isinstance(sigma, Tensor) and sigma.ndim > 1:
            weights = (per_item(least, observed) / variances).sqrt()
            weights = weights if mask is None else weights * mask
        elif mask is not None:
            weights = mask.to(variances.dtype)
        else:
            return cls(operator, observed, least)
        return cls(Weighting(weights) @ operator, weights * observed, least)

    def slope(self, x: Tensor) -> Tensor:
        """Return the derivative of f with respect to operator(x)."""
        return (self.operator(x) - self.target) / per_item(self.variance, self.target)
