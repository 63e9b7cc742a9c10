"""Douglas-Rachford splitting (Combettes and Pesquet, "A Douglas-Rachford splitting approach to
nonsmooth convex variational signal recovery")."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

from torch import Tensor

from ..functions.base import Function, Term
from ..functions.box import Box
from ..functions.fidelity import Fidelity
from ..functions.gaussian import GaussianFidelity
from ..operators.bands import Bands, Signal, add_scaled, per_item, reflect
from ..operators.base import Identity, Operator
from ..operators.grid import Grid
from .base import Plan, Proxes, Solver, bind, curvatures, spread_from, unknown_of
from .optimality import Pull, pulled_back
from .problem import Problem
from .squares import Squares
from .term_prox import ComposedProx, GaussianDataProx, TightDataProx

# An estimated curvature gives a threshold of one mean coefficient, which makes few of them zero.
# From 4 to 16 times that is much quicker, with or without blur.
_REACH = 8.0


class DouglasRachfordState(NamedTuple):
    x: Tensor
    coefficients: Bands | None
    t: Signal  # the paper's xₙ, whose half step is `coefficients`, or in analysis form `x`


@dataclass(frozen=True, kw_only=True)
class DouglasRachfordPlan(Plan):
    data: Term
    frame: Operator | None
    penalty_prox: ComposedProx
    data_prox: TightDataProx | GaussianDataProx

    def retuned(self, steps: Sequence[Signal], relaxation: Tensor, proxes: Proxes) -> Self:
        data_prox = self.data_prox.at(steps[0])
        return replace(super().retuned(steps, relaxation, proxes), data_prox=data_prox)


class DouglasRachford(Solver):
    """Douglas-Rachford splitting, for a penalty f₁, a data term f₂ and range constraints.

        t    ← t + λ(prox_{γf₁}(2·half − t) − half)
        half ← prox_{γf₂}(t)

    The solution is the half step. Each term needs an exact prox: f @ L has one if LL* = χI, which
    in synthesis form takes a tight frame, and a Gaussian data term has one behind any operator and
    frame. A `Box` joins a pointwise term of x itself.

    Args:
        step: A factor on γ, which is inversely proportional to the penalty's curvature.
        relaxation: λ, between 0 and 2.
    """

    form = "synthesis"
    least_factor = 1e-6

    def __init__(self, step: float | Tensor = 1.0, relaxation: float | Tensor = 1.6) -> None:
        super().__init__(step, relaxation)

    def forward(
        self, state: DouglasRachfordState, plan: DouglasRachfordPlan
    ) -> DouglasRachfordState:
        half = unknown_of(state)
        (gamma,) = plan.steps
        p = plan.penalty_prox(reflect(state.t, half), gamma, plan.proxes)
        t = add_scaled(state.t, plan.relaxation, p - half)
        return DouglasRachfordState(*plan.data_prox(t, half), t)

    def prepare(self, problem: Problem, guess: Tensor) -> DouglasRachfordPlan:
        terms, grid = bind(problem, guess), Grid.of(guess)
        data, penalty, boxes = _roles(terms, problem.on_coefficients)
        reach = _REACH if penalty.curvature is None and penalty.function.has_value else 1.0
        gamma = reach * self.setting("step", guess) / curvatures([penalty, data], guess)[0]
        if problem.form == "synthesis":
            frame, penalty_prox = penalty.operator, ComposedProx(Term(penalty.function), 1.0)
        else:
            frame, chi = None, penalty.operator.cogram(grid)
            if chi is None:
                raise _unsuited(
                    "in analysis form the penalty's operator must have LL* = χI, as Wavelets has",
                    ' or, for a redundant frame, form="synthesis"',
                )
            clipped = boxes if _can_clip(penalty) and not _can_clip(data) else []
            penalty_prox, boxes = ComposedProx(penalty, chi, clipped), [] if clipped else boxes
        return DouglasRachfordPlan(
            problem=problem,
            terms=terms,
            steps=[gamma],
            relaxation=self.setting("relaxation", guess),
            data=data,
            frame=frame,
            penalty_prox=penalty_prox,
            data_prox=_data_prox(data, boxes, frame, gamma, guess),
        )

    def init(self, plan: DouglasRachfordPlan, x: Tensor) -> DouglasRachfordState:
        t = plan.problem.frame.dual(x) if plan.problem.form == "synthesis" else x
        return DouglasRachfordState(*plan.data_prox(t, t), t)

    def pulls(self, state: DouglasRachfordState, plan: DouglasRachfordPlan) -> list[Pull]:
        half, (gamma,) = unknown_of(state), plan.steps
        reflected, step = reflect(state.t, half), per_item(gamma, half)
        p, penalty = plan.penalty_prox(reflected, gamma), plan.penalty_prox.term
        force, prox = (state.t - half) / step, plan.data_prox
        if isinstance(prox, GaussianDataProx) and not prox.is_exact:
            force = pulled_back(prox.squares.operator, plan.frame, prox.squares.slope(state.x))
        fit = plan.data.operator(state.x)
        return [
            Pull(
                penalty.function,
                half,
                p,
                (reflected - p) / step,
                step=step,
                onward=penalty.operator,
            ),
            Pull(plan.data.function, half, half, force, onward=lambda _: fit),
        ]

    def rescaled(
        self, state: DouglasRachfordState, plan: DouglasRachfordPlan, factors: Sequence[Tensor]
    ) -> DouglasRachfordState:
        return state._replace(t=spread_from(unknown_of(state), factors[0], state.t))


def _roles(terms: list[Term], on_coefficients: list[bool]) -> tuple[Term, Term, list[Function]]:
    """Return the data term, the penalty and the further range constraints."""

    def is_range(term: Term) -> bool:
        return isinstance(term.function, Box) and isinstance(term.operator, Identity)

    on_c = [term for term, flag in zip(terms, on_coefficients, strict=True) if flag]
    on_x = [term for term in terms if term not in on_c]
    on_x.sort(key=lambda term: (is_range(term), not isinstance(term.function, Fidelity)))
    ordered = [*on_x[:1], *on_c, *on_x[1:]]
    if len(ordered) < 2 or not all(is_range(term) for term in ordered[2:]):
        raise _unsuited("it takes one data term, one penalty and a Box on x")
    return ordered[0], ordered[1], [term.function for term in ordered[2:]]


def _can_clip(term: Term) -> bool:
    return term.function.is_pointwise and isinstance(term.operator, Identity)


def _data_prox(
    data: Term, boxes: list[Function], frame: Operator | None, gamma: Tensor, like: Tensor
) -> TightDataProx | GaussianDataProx:
    grid = Grid.of(like)
    chi, nu = data.operator.cogram(grid), 1.0 if frame is None else frame.gram(grid)
    if chi is not None and isinstance(nu, float) and (_can_clip(data) or not boxes):
        return TightDataProx(ComposedProx(data, chi, boxes), gamma, frame, nu)
    if boxes:
        raise _unsuited("a Box needs a pointwise term without blur, and any frame to be tight")
    if not isinstance(data.function, GaussianFidelity):
        cause = "behind a blur" if chi is None else "with a frame that is not tight"
        raise _unsuited(f"{type(data.function).__name__} has no closed-form prox {cause}")
    return GaussianDataProx.of(Squares.of(data.function, data.operator), frame, like).at(gamma)


def _unsuited(cause: str, alternative: str = "") -> ValueError:
    return ValueError(
        f"DouglasRachford cannot take this problem: {cause}; use PPXAPlus{alternative}"
    )
