"""PPXA (Pustelnik, Chaux and Pesquet, "Parallel proximal algorithm for image restoration using
hybrid regularization", Algorithms 1 and 2)."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._checks import require
from ..functions.base import Term
from ..functions.l1 import L1
from ..operators.bands import Bands, Signal, add_scaled, arrays_of, bandwise, reflect
from ..operators.base import Operator
from ..operators.gradient_filters import GradientFilters
from ..operators.grid import Grid
from ..operators.groups import Groups, OneGroup, split
from .base import Plan, bind, spread_from, unknown_of
from .problem import Problem
from .weighted import WeightedSolver, weighted_sum


class PPXAState(NamedTuple):
    x: Tensor
    coefficients: Bands | None
    u: list[Signal]  # for each term, one copy of the unknown per group, stacked on axis 2


@dataclass(frozen=True, kw_only=True)
class PPXAPlan(Plan):
    """A plan with the split of each term.

    Attributes:
        groups: For each term, the groups of its operator; None for a term on the coefficients.
        frame: F in synthesis form, and otherwise None.
        nu: The ν of F*F = νI.
    """

    groups: Sequence[Groups | None]
    frame: Operator | None
    nu: float

    def weights(self) -> list[Tensor]:
        """Return each term's ω, which its groups share equally. They sum to 1."""
        inverses = torch.stack([1 / step for step in self.steps])
        return list(inverses / inverses.sum(0))

    def moves(self, points: Sequence[Signal]) -> list[Signal]:
        """Return prox(v) − v for each term, at stacked images v or at coefficients.

        For the groups of g∘T, it is T*Δ⁻¹(prox_{Δνγg/ω}(Tv) − Tv), by Proposition 3.4.
        """
        mapped, steps = [], []
        for groups, v, step in zip(self.groups, points, self.steps, strict=True):
            mapped.append(v if groups is None else groups.forward(v))
            steps.append(
                step if groups is None else groups.scaled(self.nu * groups.count * step, mapped[-1])
            )
        proxes = self.proxes([term.function for term in self.terms], mapped, steps)
        return [
            p - y if groups is None else groups.adjoint((p - y) / groups.energy)
            for groups, p, y in zip(self.groups, proxes, mapped, strict=True)
        ]

    def on_images(
        self, action: Callable[[Signal], Signal], values: Sequence[Signal]
    ) -> list[Signal]:
        """Apply `action` to the values of the terms on the image, and keep the others."""
        return [v if g is None else action(v) for g, v in zip(self.groups, values, strict=True)]

    def copies(self, for_groups: Signal, for_coefficients: Signal) -> list[Signal]:
        """Return a value for each term, which a term on the image repeats for each group."""
        return [
            for_coefficients if groups is None else bandwise(_repeat, for_groups, groups.count)
            for groups in self.groups
        ]

    def analyse(self, stacked: Tensor) -> Signal:
        """Apply F to each copy."""
        return stacked if self.frame is None else _each_copy(self.frame, stacked)

    def synthesise(self, stacked: Signal) -> Tensor:
        """Apply F* to each copy."""
        return stacked if self.frame is None else _each_copy(self.frame.adjoint, stacked)


class PPXA(WeightedSolver):
    """The parallel proximal algorithm, which inverts nothing and needs a tight frame.

        pⱼ = prox_{γfⱼ/ωⱼ}(uⱼ)
        r  = Σ ωⱼ(2pⱼ − uⱼ)
        uⱼ ← uⱼ + λ(r − pⱼ)

    A term on a blur, a decimated blur or `SplitTotalVariation` is split into groups with exact
    proxes, and each group is one fⱼ. In synthesis form every group applies F and F* once per
    iteration; `AcceleratedPPXA` avoids that.

    Args:
        step: A factor on γ.
        relaxation: λ, between 0 and 2.
        eta: One ω/γ per term. By default each is that term's curvature.
    """

    form = "synthesis"

    def __init__(
        self,
        step: float | Tensor = 1.0,
        relaxation: float | Tensor = 1.6,
        eta: Sequence[float] | Tensor | None = None,
    ) -> None:
        super().__init__(step, relaxation, eta)

    def forward(self, state: Any, plan: PPXAPlan) -> Any:
        moves = plan.moves(plan.on_images(plan.synthesise, state.u))
        moves = plan.on_images(lambda move: plan.analyse(move / plan.nu), moves)
        p = [u_j + move for u_j, move in zip(state.u, moves, strict=True)]
        reflected = [reflect(u_j, p_j) for u_j, p_j in zip(state.u, p, strict=True)]
        r = weighted_sum(plan.weights(), plan.on_images(mean_of_copies, reflected))
        u = [
            add_scaled(u_j, plan.relaxation, r_j - p_j)
            for u_j, r_j, p_j in zip(state.u, plan.copies(r, r), p, strict=True)
        ]
        if plan.frame is None:
            return PPXAState(r, None, u)
        return PPXAState(plan.frame.adjoint(r), r, u)

    def prepare(self, problem: Problem, guess: Tensor) -> PPXAPlan:
        grid, terms = Grid.of(guess), bind(problem, guess)
        frame, nu = None, 1.0
        if problem.form == "synthesis":
            frame = terms[problem.on_coefficients.index(True)].operator
            gram = frame.gram(grid)
            if not isinstance(gram, float):
                raise ValueError(
                    f"{type(self).__name__} needs a tight frame, and this"
                    f" {type(problem.frame).__name__} is not; use PPXAPlus, or a frame such as"
                    " MBandDualTree() or Wavelets()"
                )
            nu = gram
        steps = self.steps(terms, guess)
        return PPXAPlan(
            problem=problem,
            terms=terms,
            steps=steps,
            relaxation=self.setting("relaxation", guess),
            groups=[
                None if on_c else self._split(term, grid)
                for term, on_c in zip(problem.terms, problem.on_coefficients, strict=True)
            ],
            frame=frame,
            nu=nu,
        )

    def init(self, plan: PPXAPlan, x: Tensor) -> Any:
        if plan.frame is None:
            return PPXAState(x, None, plan.copies(x, None))
        c = plan.frame(x / plan.nu)
        return PPXAState(x, c, plan.copies(c, c))

    def rescaled(self, state: Any, plan: PPXAPlan, factors: Sequence[Tensor]) -> Any:
        centres = plan.copies(unknown_of(state), state.coefficients)
        return state._replace(u=list(map(spread_from, centres, factors, state.u)))

    def _split(self, term: Term, grid: Grid) -> Groups:
        groups = split(term.operator, grid)
        name = f"{type(term.function).__name__} @ {type(term.operator).__name__}"
        if groups is None:
            raise ValueError(
                f"{type(self).__name__} cannot split {name} into orthogonal groups; use PPXAPlus,"
                " or SplitTotalVariation for total variation and the synthesis form for a frame"
            )
        require(
            isinstance(groups, OneGroup) or _is_sum_over_positions(term),
            f"{type(self).__name__} cannot split {name}, as it is not a sum over positions; use"
            " PPXAPlus",
        )
        return groups


def mean_of_copies(stacked: Signal) -> Signal:
    """Return the mean over a term's groups."""
    return bandwise(lambda array: array.mean(2), stacked)


def _repeat(array: Tensor, count: int) -> Tensor:
    return array[:, :, None].expand(-1, -1, count, *array.shape[2:])


def _each_copy(transform: Callable[[Signal], Signal], stacked: Signal) -> Signal:
    """Transform all the copies at once, as if they were channels."""
    layout = arrays_of(stacked)[0].shape[1:3]
    transformed = transform(bandwise(lambda array: array.flatten(1, 2), stacked))
    return bandwise(lambda array: array.unflatten(1, layout), transformed)


def _is_sum_over_positions(term: Term) -> bool:
    function = term.function
    if isinstance(function, L1) and isinstance(term.operator, GradientFilters):
        return set(function.group) <= {1, 2}  # the channels and the directions
    return function.is_pointwise
