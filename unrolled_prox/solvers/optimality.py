"""How far a state is from the optimum, by the conditions that hold there.

At the optimum each term has a subgradient yᵢ at Kᵢu, and Σ Kᵢ*yᵢ = 0. A prox gives an exact
subgradient, but at a point pᵢ that is Kᵢu only in the limit. Neither condition depends on the step
sizes or the units, whereas a state also stands nearly still when its steps are ill chosen.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..functions.base import Function
from ..functions.box import Box
from ..operators.bands import Signal, bandwise, inner, item_sum, per_item, safe_divide
from ..operators.base import Operator

# `tol` bounds the relative change of x, and ten times that the objective's relative excess.
_EXCESS_PER_TOLERANCE = 10


def unchanged(signal: Signal) -> Signal:
    return signal


def pulled_back(operator: Operator, frame: Operator | None, force: Signal) -> Signal:
    """Return K*y, for K = L, or in synthesis form LF*."""
    image = operator.adjoint(force)
    return image if frame is None else frame(image)


class Pull(NamedTuple):
    """A subgradient `force` of one term at `point`, where the estimate is at `mapped`.

    Attributes:
        back: K*, which takes the force to the space of the unknown.
        step: That of the prox which found it, to broadcast against it.
        onward: Takes `point` to the argument of `function`, if it is not that already.
    """

    function: Function
    mapped: Signal
    point: Signal
    force: Signal
    back: Callable[[Signal], Signal] = unchanged
    step: Signal = 1.0
    onward: Callable[[Signal], Signal] = unchanged

    def value(self, point: Signal) -> Tensor:
        return self.function(self.onward(point))


def suboptimality(pulls: Sequence[Pull], unknown: Signal) -> Tensor:
    """Return the least tolerance that these subgradients meet, for each item."""
    objective = sum(pull.value(pull.point).nan_to_num(posinf=0).abs() for pull in pulls)
    misplaced = sum(map(misplacement, pulls))
    first, *rest = forces = [pull.back(pull.force) for pull in pulls]
    net = norm(sum(rest, first))
    # Forces that are out of balance by a fraction cost about its square. If they vanish at the
    # optimum, as for least squares alone, convexity still bounds the cost of the net force.
    largest = torch.stack([norm(force) for force in forces]).amax(0)
    unbalanced = torch.minimum(_ratio(net, largest) ** 2, _ratio(net * norm(unknown), objective))
    excess = (_ratio(misplaced, objective) + unbalanced) / _EXCESS_PER_TOLERANCE
    # An objective that goes to zero has no relative excess, but then no term pulls at all.
    return torch.minimum(excess, torch.stack([_tension(pull) for pull in pulls]).amax(0))


def norm(signal: Signal) -> Tensor:
    """Return each item's Euclidean norm, although its squares might overflow or vanish."""
    peak = item_sum(bandwise(lambda a: a.abs().flatten(1).amax(1, keepdim=True), signal))
    scaled = bandwise(torch.mul, signal, per_item(safe_divide(1.0, peak), signal))
    return peak * inner(scaled, scaled).sqrt()


def misplacement(pull: Pull) -> Tensor:
    """Return f(Ku) − f(p) − ⟨y, Ku − p⟩ or, if Ku breaks a constraint, the work to mend that."""
    offset = pull.mapped - pull.point
    above_tangent = pull.value(pull.mapped) - pull.value(pull.point) - inner(pull.force, offset)
    work = item_sum(bandwise(lambda y, d: (y * d).abs(), pull.force, offset))
    return torch.where(above_tangent.isfinite(), above_tangent.abs(), work)


def _tension(pull: Pull) -> Tensor:
    """Return by what fraction the force would move its point, at the function's own curvature."""
    force, argument = norm(pull.force), pull.onward(pull.point)
    curvature = pull.function.curvature(argument)
    if curvature is None:
        # A box only ever holds back another term.
        return (
            torch.zeros_like(force) if isinstance(pull.function, Box) else _ratio(force, 0 * force)
        )
    return torch.where(curvature > 0, _ratio(force, curvature * norm(argument)), 0)


def _ratio(part: Any, whole: Any) -> Tensor:
    """Return part / whole, at most 1, and 0 if both are."""
    return safe_divide(part, torch.maximum(part, whole))
