"""Prox-FA and Prox-FS (Dupé, Fadili and Starck, "Deconvolution under Poisson noise using exact data
fidelity and synthesis or analysis sparsity priors", Algorithms 1 and 3)."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .._checks import require, require_count
from ..functions.dual_prox import DualProx
from ..operators.bands import Bands, Signal, add_scaled, per_item, reflect
from ..operators.base import Identity, Operator
from ..operators.grid import Grid
from ..operators.norm import squared_norm
from .base import Plan, bind, spread_from, unknown_of
from .problem import Problem
from .weighted import WeightedSolver, weighted_sum


class NestedState(NamedTuple):
    x: Tensor
    coefficients: Bands | None
    u: list[Signal]  # one copy of the unknown per term
    duals: list[Signal]  # where each term's inner iteration stopped


@dataclass(frozen=True, kw_only=True)
class NestedPlan(Plan):
    """A plan with each term's inner iteration.

    Attributes:
        inner: Each term's prox.
        frames: For each term, F if it acts on F*u, and the identity if on u itself.
    """

    inner: Sequence[DualProx]
    frames: Sequence[Operator]


class NestedPPXA(WeightedSolver):
    """The parallel proximal algorithm, with an inner iteration for each prox of fᵢ∘Lᵢ.

        pᵢ = prox_{γ(fᵢ∘Lᵢ)/ωᵢ}(uᵢ)
        r  = Σ ωᵢ(2pᵢ − uᵢ)
        uᵢ ← uᵢ + λ(r − pᵢ)

    The estimate is Σ ωᵢuᵢ. It takes any terms and any frame, and inverts nothing. Each inner
    iteration goes on from where the last one stopped, so its error dies out as the solver settles.
    Unrolled, the learned thresholds act in the last inner iteration of a layer.

    Args:
        step: A factor on γ.
        relaxation: λ, between 0 and 2.
        eta: One ηᵢ per term, for ωᵢ/γ = ηᵢ‖Lᵢ‖²/step. By default each is that term's curvature.
        inner: The inner iterations per prox. One with a closed form needs none.
    """

    def __init__(
        self,
        step: float | Tensor = 3.0,
        relaxation: float | Tensor = 1.6,
        eta: Sequence[float] | Tensor | None = None,
        inner: int = 10,
    ) -> None:
        super().__init__(step, relaxation, eta)
        require_count("inner", inner)
        self.inner = inner

    def forward(self, state: NestedState, plan: NestedPlan) -> NestedState:
        p, duals = self._proxes(state, plan)
        inverses = torch.stack([1 / step for step in plan.steps])
        omega = list(inverses / inverses.sum(0))
        r = weighted_sum(omega, [reflect(u_i, p_i) for u_i, p_i in zip(state.u, p, strict=True)])
        u = [add_scaled(u_i, plan.relaxation, r - p_i) for u_i, p_i in zip(state.u, p, strict=True)]
        return self._state(plan, weighted_sum(omega, u), u, duals)

    def prepare(self, problem: Problem, guess: Tensor) -> NestedPlan:
        require(
            problem.form == self.form,
            f"{type(self).__name__} solves the {self.form} form; for this problem use"
            f" {'ProxFA' if problem.form == 'analysis' else 'ProxFS'} or PPXAPlus",
        )
        terms, on_coefficients = bind(problem, guess), problem.on_coefficients
        frame = terms[on_coefficients.index(True)].operator if any(on_coefficients) else Identity()
        frames = [Identity() if on_c else frame for on_c in on_coefficients]
        operators = [
            Identity() if on_c else term.operator
            for term, on_c in zip(terms, on_coefficients, strict=True)
        ]
        inner = [_dual_prox(*pair, guess) for pair in zip(operators, frames, strict=True)]
        steps = zip(self.steps(terms, guess), inner, strict=True)
        return NestedPlan(
            problem=problem,
            terms=terms,
            steps=[step * prox.tau for step, prox in steps],
            relaxation=self.setting("relaxation", guess),
            inner=inner,
            frames=frames,
        )

    def init(self, plan: NestedPlan, x: Tensor) -> NestedState:
        unknown = plan.problem.frame.dual(x) if self.form == "synthesis" else x
        duals = [0 * term.operator(x) for term in plan.terms]
        return self._state(plan, unknown, [unknown] * len(duals), duals)

    def rescaled(
        self, state: NestedState, plan: NestedPlan, factors: Sequence[Tensor]
    ) -> NestedState:
        unknown = unknown_of(state)
        return state._replace(
            u=[spread_from(unknown, f, u) for u, f in zip(state.u, factors, strict=True)],
            duals=[d * per_item(f, d) for d, f in zip(state.duals, factors, strict=True)],
        )

    def _proxes(self, state: NestedState, plan: NestedPlan) -> tuple[list[Signal], list[Signal]]:
        """Return each term's prox at its uᵢ, and its new dual."""
        points, steps = [], []
        for term, inner, frame, step, u, dual in zip(
            plan.terms, plan.inner, plan.frames, plan.steps, state.u, state.duals, strict=True
        ):
            image = frame.adjoint(u)
            if not inner.is_exact:
                dual = inner.improve(term.function.prox, image, step, dual, self.inner - 1)
            points.append(inner.point(image, dual))
            steps.append(step / inner.tau)
        moved = plan.proxes([term.function for term in plan.terms], points, steps)
        duals = [point - prox for point, prox in zip(points, moved, strict=True)]
        rows = zip(state.u, plan.frames, plan.inner, duals, strict=True)
        return [u + frame(inner.move(dual)) for u, frame, inner, dual in rows], duals

    def _state(
        self, plan: NestedPlan, unknown: Signal, u: list[Signal], duals: list[Signal]
    ) -> NestedState:
        if self.form == "analysis":
            return NestedState(unknown, None, u, duals)
        frame = plan.frames[plan.problem.on_coefficients.index(False)]
        return NestedState(frame.adjoint(unknown), unknown, u, duals)


class ProxFA(NestedPPXA):
    """`NestedPPXA` for a problem in analysis form."""

    form = "analysis"


class ProxFS(NestedPPXA):
    """`NestedPPXA` for a problem in synthesis form."""

    form = "synthesis"


def _dual_prox(operator: Operator, frame: Operator, like: Tensor) -> DualProx:
    """Return the inner iteration for f∘L∘F*."""
    grid = Grid.of(like)
    chi, gram = operator.cogram(grid), frame.gram(grid)
    if chi is not None and isinstance(gram, float):
        return DualProx(operator, like.new_full((like.shape[0],), 1 / (chi * gram)), is_exact=True)
    tau = 1 / (squared_norm(operator, like) * squared_norm(frame, like))
    return DualProx(operator, tau, _gram_map(frame, grid))


def _gram_map(frame: Operator, grid: Grid) -> Callable[[Tensor], Tensor]:
    """Return the cheapest way to apply F*F."""
    gram = frame.gram(grid)
    if gram is None:
        return lambda x: frame.adjoint(frame(x))
    if isinstance(gram, float):
        return lambda x: x if gram == 1 else gram * x
    return lambda x: grid.array(gram * grid.spectrum(x))
