"""The accelerated PPXA (Pustelnik, Chaux and Pesquet, "Parallel proximal algorithm for image
restoration using hybrid regularization", Algorithm 3)."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from torch import Tensor

from ..operators.bands import Bands, Signal, add_scaled, per_item
from .base import spread_from
from .ppxa import PPXA, PPXAPlan, mean_of_copies
from .weighted import weighted_sum


class AcceleratedPPXAState(NamedTuple):
    x: Tensor
    coefficients: Bands
    v: list[Signal]  # F*uⱼ for the groups of a term on the image, and uⱼ for one on coefficients
    u_perp: Bands  # the part of those groups' uⱼ that F* does not see


class AcceleratedPPXA(PPXA):
    """PPXA's iterates, for three applications of the frame per iteration however many groups.

    Each group's uⱼ is held as u⊥ + Fvⱼ/ν, with vⱼ = F*uⱼ. Its prox changes only vⱼ, and u⊥ is the
    same for all groups, so their sum is taken before F is applied. In analysis form there is no
    frame to save, and this is `PPXA`, whose arguments it takes.
    """

    def forward(self, state: Any, plan: PPXAPlan) -> Any:
        frame, relaxation = plan.frame, plan.relaxation
        if frame is None:
            return super().forward(state, plan)
        moves = plan.moves(state.v)
        reflected = [add_scaled(v_j, 2, move) for v_j, move in zip(state.v, moves, strict=True)]
        r = _average(plan.on_images(mean_of_copies, reflected), state.u_perp, plan)
        r_tilde = frame.adjoint(r)
        r_perp = r - frame(r_tilde / plan.nu)
        v = [
            add_scaled(v_j, relaxation, r_j - v_j - move)
            for v_j, r_j, move in zip(state.v, plan.copies(r_tilde, r), moves, strict=True)
        ]
        u_perp = add_scaled(state.u_perp, relaxation, r_perp - state.u_perp)
        return AcceleratedPPXAState(r_tilde, r, v, u_perp)

    def init(self, plan: PPXAPlan, x: Tensor) -> Any:
        if plan.frame is None:
            return super().init(plan, x)
        c = plan.frame(x / plan.nu)
        return AcceleratedPPXAState(x, c, plan.copies(x, c), c * 0.0)

    def rescaled(self, state: Any, plan: PPXAPlan, factors: Sequence[Tensor]) -> Any:
        if plan.frame is None:
            return super().rescaled(state, plan, factors)
        centres = plan.copies(state.x, state.coefficients)
        return state._replace(v=list(map(spread_from, centres, factors, state.v)))


def _average(values: list[Signal], u_perp: Bands, plan: PPXAPlan) -> Bands:
    """Return Σ ωⱼuⱼ, where the value of a term on the image stands for u⊥ + F·value/ν."""
    assert plan.frame is not None
    terms = list(zip(plan.weights(), values, plan.groups, strict=True))
    omega, images = zip(*[(w, v) for w, v, groups in terms if groups is not None], strict=True)
    r = plan.frame(weighted_sum(omega, images) / plan.nu) + u_perp * per_item(sum(omega), u_perp)
    for weight, value, groups in terms:
        if groups is None:
            r = add_scaled(r, weight, value)
    return r
