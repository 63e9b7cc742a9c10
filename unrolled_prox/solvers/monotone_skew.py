"""M+SFBF (Briceño-Arias and Combettes, "A monotone + skew splitting model for composite monotone
inclusions in duality")."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from ..operators.bands import Bands, Signal, add_scaled, per_item
from ..operators.base import Operator
from ..operators.norm import squared_norm
from .base import Plan, bind, unknown_of
from .problem import Problem
from .weighted import WeightedSolver, weighted_sum

# The step as a fraction of its bound. At the bound itself the iteration stops contracting.
_STEP_FRACTION = 0.9


class MSFBFState(NamedTuple):
    x: Tensor
    coefficients: Bands | None
    v: list[Signal]  # each term's dual variable over ηᵢ, which has the units of Lᵢx


@dataclass(frozen=True, kw_only=True)
class MSFBFPlan(Plan):
    """A plan with the maps Kᵢ from the unknown to each term's argument.

    Attributes:
        frame: F in synthesis form, where Kᵢ is LᵢF*, or the identity on the coefficients. In
            analysis form it is None, and Kᵢ is Lᵢ.
        norms: A bound on each ‖Kᵢ‖², of shape `(batch,)`.
    """

    frame: Operator | None
    norms: Sequence[Tensor]

    def image(self, unknown: Signal) -> Tensor:
        return unknown if self.frame is None else self.frame.adjoint(unknown)

    def spread(self, unknown: Signal, image: Tensor) -> list[Signal]:
        """Return each Kᵢ·unknown, given its `image` too."""
        pairs = zip(self.terms, self.problem.on_coefficients, strict=True)
        return [unknown if on_c else term.operator(image) for term, on_c in pairs]

    def descent(self, duals: Sequence[Signal]) -> Signal:
        """Return −τ Σ ηᵢ Kᵢ*vᵢ, for τ just below 1 / Σ ηᵢ‖Kᵢ‖²."""
        bound = sum(norm / step for norm, step in zip(self.norms, self.steps, strict=True))
        weights = [-(_STEP_FRACTION**2) / (bound * step) for step in self.steps]
        terms = list(zip(self.terms, weights, duals, self.problem.on_coefficients, strict=True))
        on_image = [(w, term.operator.adjoint(v)) for term, w, v, on_c in terms if not on_c]
        total = weighted_sum(*zip(*on_image, strict=True))
        total = total if self.frame is None else self.frame(total)
        for _, weight, dual, on_c in terms:
            if on_c:
                total = add_scaled(total, weight, dual)
        return total


class MSFBF(WeightedSolver):
    """The monotone + skew forward-backward-forward algorithm: primal-dual, and inverts nothing.

        pᵢ = (I − prox_{fᵢ/ηᵢ})(vᵢ + Lᵢx)
        vᵢ ← pᵢ − τ Lᵢ Σ ηⱼ Lⱼ*vⱼ
        x  ← x − τ Σ ηᵢ Lᵢ*pᵢ

    It takes any terms, frame and form, and applies each operator and its adjoint twice per
    iteration. With every ηᵢ equal to τ, this is the published algorithm with its one step γ.

    Args:
        step: A factor on every 1/ηᵢ, and so on τ.
        relaxation: A factor on each move, up to about 1.
        eta: One dual step ηᵢ per term. By default each is that term's curvature.
    """

    relaxation_limit = 2 / (1 + _STEP_FRACTION)

    def __init__(
        self,
        step: float | Tensor = 1.0,
        relaxation: float | Tensor = 1.0,
        eta: Sequence[float] | Tensor | None = None,
    ) -> None:
        super().__init__(step, relaxation, eta)

    def forward(self, state: MSFBFState, plan: MSFBFPlan) -> MSFBFState:
        unknown = unknown_of(state)
        y = [v_i + k_i for v_i, k_i in zip(state.v, plan.spread(unknown, state.x), strict=True)]
        proxes = plan.proxes([term.function for term in plan.terms], y, plan.steps)
        p = [y_i - prox for y_i, prox in zip(y, proxes, strict=True)]
        trial = plan.descent(state.v)
        v = [
            add_scaled(v_i, plan.relaxation, p_i + k_i - v_i)
            for v_i, p_i, k_i in zip(state.v, p, plan.spread(trial, plan.image(trial)), strict=True)
        ]
        unknown = add_scaled(unknown, plan.relaxation, plan.descent(p))
        return MSFBFState(plan.image(unknown), None if plan.frame is None else unknown, v)

    def prepare(self, problem: Problem, guess: Tensor) -> MSFBFPlan:
        terms = bind(problem, guess)
        frame, norms = None, [squared_norm(term.operator, guess) for term in terms]
        if problem.form == "synthesis":
            index = problem.on_coefficients.index(True)
            frame, upper = terms[index].operator, norms[index]
            norms = [
                upper.new_ones(upper.shape) if on_c else norm * upper
                for norm, on_c in zip(norms, problem.on_coefficients, strict=True)
            ]
        return MSFBFPlan(
            problem=problem,
            terms=terms,
            steps=self.steps(terms, guess),
            relaxation=self.setting("relaxation", guess),
            frame=frame,
            norms=norms,
        )

    def init(self, plan: MSFBFPlan, x: Tensor) -> MSFBFState:
        c = None if plan.frame is None else plan.problem.frame.dual(x)
        return MSFBFState(x, c, [k_i * 0.0 for k_i in plan.spread(x if c is None else c, x)])

    def rescaled(self, state: MSFBFState, plan: MSFBFPlan, factors: Sequence[Tensor]) -> MSFBFState:
        return state._replace(v=[v * per_item(f, v) for v, f in zip(state.v, factors, strict=True)])
