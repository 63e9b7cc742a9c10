"""Step sizes that follow a solve, for the splitting methods.

A splitting method is quickest when each term's point and its subgradient times the step have
equally far to go. How far each went since the last look stands in for that, as for the primal
weight of Applegate et al., "Practical large-scale linear programming using primal-dual hybrid
gradient". It matters where a curvature misleads: a precise data term has none at a missing pixel.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..functions.box import Box
from ..operators.bands import bandwise, safe_divide
from .optimality import Pull, misplacement, norm

_MOST_CHANGE = 10.0
# In units of the rounding error: the least move that counts, and the least that a prox must make.
_LEAST_MOVE = 10.0
_LEAST_REACH = 1000.0


def step_factors(
    before: Sequence[Pull], after: Sequence[Pull], steps: Sequence[Tensor]
) -> list[Tensor]:
    """Return a factor of shape `(batch,)` on each step. They belong to the first of the pulls."""
    costs = [misplacement(pull) for pull in after]
    total, factors = sum(costs), []
    for old, new, cost in zip(before, after, costs[: len(steps)], strict=False):
        # A term that makes up most of the objective's excess is held tighter, by up to half.
        others = torch.where(cost > 0, safe_divide(total - cost, cost), 1)
        factors.append(_factor(old, new, others.clamp(2**-8, 1) ** (1 / 8)))
    # An idle box would lengthen its step without end, and then be slow to hold if it came to.
    is_box = [isinstance(pull.function, Box) for pull in after[: len(steps)]]
    rows = list(zip(factors, steps, is_box, strict=True))
    wanted = [factor * step for factor, step, box in rows if not box]
    if not wanted:
        return factors
    longest = _MOST_CHANGE * torch.stack(wanted).amax(0)
    return [factor.minimum(longest / step) if box else factor for factor, step, box in rows]


def _factor(old: Pull, new: Pull, lead: Tensor) -> Tensor:
    moved = norm(new.point - old.point)
    turned = norm(bandwise(torch.mul, new.force - old.force, new.step))
    reach = norm(bandwise(torch.mul, new.force, new.step))
    rounding = torch.finfo(moved.dtype).eps * (norm(new.point) + reach)
    # Half the way, in logarithms. Once both moves are mere rounding, that is 1.
    factor = safe_divide(moved + _LEAST_MOVE * rounding, turned + _LEAST_MOVE * rounding).sqrt()
    # A step so short that its prox hardly moves the point loses the force in rounding.
    factor = (factor * lead).maximum(_LEAST_REACH * safe_divide(rounding, reach + rounding))
    return torch.where(rounding > 0, factor.clamp(1 / _MOST_CHANGE, _MOST_CHANGE), 1)
