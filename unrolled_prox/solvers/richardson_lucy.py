"""The Richardson-Lucy iteration: expectation-maximisation for photon counts."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._checks import require
from ..functions.box import Box
from ..functions.poisson import PoissonFidelity
from ..operators.bands import item_sum, per_item, safe_divide
from ..operators.base import Identity, Operator
from .base import Plan, Solver, bind
from .optimality import Pull
from .problem import Problem

# In units of the dtype's precision: what an FFT leaves where the exact result is zero.
_ROUNDING = 16


class RichardsonLucyState(NamedTuple):
    x: Tensor
    coefficients: None = None


@dataclass(frozen=True, kw_only=True)
class RichardsonLucyPlan(Plan):
    data: PoissonFidelity
    blur: Operator
    box: Box
    sensitivity: Tensor  # H* of the mask: how much of each pixel's light is recorded, or else 0

    def ratio(self, blurred: Tensor) -> Tensor:
        """Return the observation over its expected value."""
        expected = blurred + per_item(self.data.background, blurred)
        # A floor, and not a cut, so that a source near the rounding error of a bright one lives on.
        return safe_divide(self.data.observed, expected.maximum(_rounding(expected)))


class RichardsonLucy(Solver):
    """Maximises the Poisson likelihood over x ≥ 0, with no penalty.

        x ← x · (H*(y / (Hx + background)) / H*1)^λ

    It takes one Poisson data term, whose operator has no negative entries, and a `Box`. Its limit
    is very noisy, so stop it early with `iterations=`. A pixel that starts at zero stays there.

    Args:
        relaxation: λ, between 0 and 2. Above 1 it is quicker, and no longer sure to descend.
    """

    def __init__(self, relaxation: float | Tensor = 1.0) -> None:
        super().__init__(relaxation=relaxation)

    def forward(self, state: RichardsonLucyState, plan: RichardsonLucyPlan) -> RichardsonLucyState:
        x = state.x
        back = plan.blur.adjoint(plan.ratio(plan.blur(x)))
        factor = torch.where(plan.sensitivity > 0, safe_divide(back, plan.sensitivity), 1)
        factor = factor.clamp_min(torch.finfo(x.dtype).eps) ** per_item(plan.relaxation, x)
        # The surrogate that this step minimises is separable, so clipping minimises it in the box.
        return RichardsonLucyState(plan.proxes([plan.box], [x * factor], plan.steps)[0])

    def prepare(self, problem: Problem, guess: Tensor) -> RichardsonLucyPlan:
        terms = bind(problem, guess)
        data = [(t.function, t.operator) for t in terms if isinstance(t.function, PoissonFidelity)]
        on_x = [term.function for term in terms if isinstance(term.operator, Identity)]
        boxes = [function for function in on_x if isinstance(function, Box)]
        require(
            len(data) == 1 and len(boxes) == len(terms) - 1 <= 1,
            "RichardsonLucy takes one Poisson data term, at most one Box on x, and no penalty; use"
            " PPXAPlus",
        )
        ((fidelity, blur),) = data
        impulse = torch.zeros_like(guess)
        centre: tuple[Any, ...] = (..., *(length // 2 for length in guess.shape[2:]))
        impulse[centre].fill_(1)
        response = blur(impulse).detach()
        require(
            response >= -_rounding(response),
            "RichardsonLucy needs a PSF without negative values; clip it at 0, or use PPXAPlus",
        )
        valid = torch.ones_like(fidelity.observed) if fidelity.mask is None else fidelity.mask
        return RichardsonLucyPlan(
            problem=problem,
            terms=terms,
            steps=[guess.new_ones(guess.shape[0])],
            relaxation=self.setting("relaxation", guess),
            data=fidelity,
            blur=blur,
            box=boxes[0] if boxes else Box(),
            sensitivity=_above_rounding(blur.adjoint(valid.to(guess))),
        )

    def default_start(self, plan: RichardsonLucyPlan, guess: Tensor) -> Tensor:
        level = safe_divide(item_sum(plan.data.observed), item_sum(plan.sensitivity))
        return per_item(level, guess) * torch.ones_like(guess)

    def init(self, plan: RichardsonLucyPlan, x: Tensor) -> RichardsonLucyState:
        require(x >= 0, "RichardsonLucy needs a start without negative values; clip it above 0")
        return RichardsonLucyState(x)

    def pulls(self, state: RichardsonLucyState, plan: RichardsonLucyPlan) -> list[Pull]:
        x, data, blurred = state.x, plan.data, plan.blur(state.x)
        slope = (1 - plan.ratio(blurred)) / per_item(data.gain, blurred)
        slope = slope if data.mask is None else slope * data.mask
        # The constraint's subgradient is that of a step of projected gradient descent.
        step = per_item(safe_divide(1.0, data.curvature(blurred)), x)
        moved = x - step * plan.blur.adjoint(slope)
        p = plan.box.prox(moved.clamp_min(0), 1.0)
        return [
            Pull(data, blurred, blurred, slope, plan.blur.adjoint),
            Pull(plan.box, x, p, safe_divide(moved - p, step)),
        ]


def _rounding(array: Tensor) -> Tensor:
    largest = array.detach().abs().flatten(1).amax(1)
    return per_item(_ROUNDING * torch.finfo(array.dtype).eps * largest, array)


def _above_rounding(array: Tensor) -> Tensor:
    """Return the array, with zero where it is no more than rounding error."""
    return torch.where(array > _rounding(array), array, 0)
