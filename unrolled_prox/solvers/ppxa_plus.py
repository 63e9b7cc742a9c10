"""PPXA+ (Pustelnik, Pesquet and Chaux, "Relaxing tight frame condition in parallel proximal
methods for signal restoration")."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

from torch import Tensor

from ..operators.bands import Bands, Signal, reflect, towards_reflection
from ..operators.least_squares import LeastSquares
from ..operators.synthesis_least_squares import SynthesisLeastSquares
from .base import Plan, Proxes, bind, spread_from, unknown_of
from .problem import Problem
from .weighted import WeightedSolver


class PPXAPlusState(NamedTuple):
    x: Tensor
    coefficients: Bands | None
    t: list[Signal]  # one variable per term, in the range of its operator


@dataclass(frozen=True, kw_only=True)
class PPXAPlusPlan(Plan):
    least_squares: LeastSquares

    def retuned(self, steps: Sequence[Signal], relaxation: Tensor, proxes: Proxes) -> Self:
        least_squares = self.least_squares.weighted([1 / step for step in steps])
        return replace(super().retuned(steps, relaxation, proxes), least_squares=least_squares)


class PPXAPlus(WeightedSolver):
    """The parallel proximal algorithm, for any terms, any frame and either form.

        pᵢ = prox_{fᵢ/ηᵢ}(tᵢ)
        x  = argmin Σ ηᵢ‖Lᵢx − (2pᵢ − tᵢ)‖²
        tᵢ ← tᵢ + λ(Lᵢx − pᵢ)

    Args:
        step: A factor on every step size 1/ηᵢ.
        relaxation: λ, between 0 and 2.
        eta: One ηᵢ per term. By default each is that term's curvature.
    """

    least_factor = 1e-6

    def __init__(
        self,
        step: float | Tensor = 1.0,
        relaxation: float | Tensor = 1.6,
        eta: Sequence[float] | Tensor | None = None,
    ) -> None:
        super().__init__(step, relaxation, eta)

    def forward(self, state: PPXAPlusState, plan: PPXAPlusPlan) -> PPXAPlusState:
        r = list(plan.proxes([term.function for term in plan.terms], state.t, plan.steps))
        for i, t_i in enumerate(state.t):  # One by one, so that each pᵢ is freed.
            r[i] = reflect(t_i, r[i])
        fit = plan.least_squares.solve(r, unknown_of(state))
        if plan.is_last:
            return state._replace(x=fit.x)
        # With rᵢ = 2pᵢ − tᵢ, the move λ(Lᵢx − pᵢ) goes λ/2 of the way to 2Lᵢx − rᵢ.
        share, mapped = plan.relaxation / 2, iter(fit.mapped)
        t = [towards_reflection(t_i, share, r.pop(0), next(mapped)) for t_i in state.t]
        return PPXAPlusState(fit.x, None if state.coefficients is None else fit.variable, t)

    def prepare(self, problem: Problem, guess: Tensor) -> PPXAPlusPlan:
        terms = bind(problem, guess)
        steps = self.steps(terms, guess)
        operators = [term.operator for term in terms]
        if problem.form == "analysis":
            least_squares = LeastSquares(operators, guess)
        else:
            least_squares = SynthesisLeastSquares(operators, guess, problem.on_coefficients)
        return PPXAPlusPlan(
            problem=problem,
            terms=terms,
            steps=steps,
            relaxation=self.setting("relaxation", guess),
            least_squares=least_squares.weighted([1 / step for step in steps]),
        )

    def init(self, plan: PPXAPlusPlan, x: Tensor) -> PPXAPlusState:
        problem = plan.problem
        c = problem.frame.dual(x) if problem.form == "synthesis" else None
        pairs = zip(plan.terms, problem.on_coefficients, strict=True)
        return PPXAPlusState(x, c, [c if on_c else term.operator(x) for term, on_c in pairs])

    def rescaled(
        self, state: PPXAPlusState, plan: PPXAPlusPlan, factors: Sequence[Tensor]
    ) -> PPXAPlusState:
        p = plan.proxes([term.function for term in plan.terms], state.t, plan.steps)
        return state._replace(t=list(map(spread_from, p, factors, state.t)))
