"""What the solvers with one weight per term share."""

import functools
from collections.abc import Sequence
from typing import Any

from torch import Tensor

from .._checks import require, require_positive
from .._settings import numbers_in
from ..functions.base import Term
from ..operators.bands import Signal, add_scaled, per_item
from .base import Solver, curvatures, proxes_taken
from .optimality import Pull, pulled_back, unchanged


class WeightedSolver(Solver):
    """A solver whose step for term i is `step` / ηᵢ. By default ηᵢ is the term's curvature.

    Unless `eta` is given, a solve to a tolerance balances the ηᵢ as it goes.
    """

    # In a solver that inverts nothing, one short step holds back every term.
    least_factor: float | None = 1.0
    eta: Tensor | None

    def __init__(
        self, step: float | Tensor, relaxation: float | Tensor, eta: Sequence[float] | Tensor | None
    ) -> None:
        super().__init__(step, relaxation)
        for value in () if eta is None else numbers_in(eta):
            require_positive("eta", value)
        self.store_setting("eta", eta)
        if eta is not None:
            self.least_factor = None

    def pulls(self, state: Any, plan: Any) -> list[Pull] | None:
        on_coefficients, taken = plan.problem.on_coefficients, proxes_taken(self, state, plan)
        if len(taken) != len(plan.terms):
            return None
        frame = plan.terms[on_coefficients.index(True)].operator if any(on_coefficients) else None
        pulls = []
        for term, on_c, (function, point, force, step) in zip(
            plan.terms, on_coefficients, taken, strict=True
        ):
            mapped = state.coefficients if on_c else term.operator(state.x)
            back = unchanged if on_c else functools.partial(pulled_back, term.operator, frame)
            pulls.append(Pull(function, mapped, point, force, back, step))
        return pulls

    def steps(self, terms: Sequence[Term], guess: Tensor) -> list[Tensor]:
        """Return each term's step, of shape `(batch,)`."""
        if self.eta is None:
            return [self.setting("step", guess) / eta for eta in curvatures(terms, guess)]
        require(
            self.eta.shape[:1] == (len(terms),),
            f"eta has shape {tuple(self.eta.shape)}; give one for each of {len(terms)} terms",
        )
        return [
            self.setting("step", guess) / eta.expand(guess.shape[0])
            for eta in self.setting("eta", guess)
        ]


def weighted_sum(weights: Sequence[Tensor], signals: Sequence[Signal]) -> Signal:
    """Return Σ wᵢvᵢ, for weights of shape `(batch,)`."""
    total = signals[0] * per_item(weights[0], signals[0])
    for weight, signal in zip(weights[1:], signals[1:], strict=True):
        total = add_scaled(total, weight, signal)
    return total
