"""The calibrated rule's solver: rounds of PPXA+ on squares, with new weights in each round."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor, nn

from .._tensors import over
from ..functions.base import Function, Term
from ..functions.l1 import L1
from ..functions.quadratic import Quadratic
from ..functions.reweighting import Parabola
from ..operators.bands import Signal, arrays_of, bandwise, per_item
from ..operators.differences import plus_neighbours
from ..operators.least_squares import LeastSquares
from ..solvers.base import Plan, Solver, bind
from ..solvers.problem import Problem
from .slopes import Slopes

ROUND = 3
# Under a PSF that varies: the start is close, and so is the mean PSF that preconditions each solve.
_INNER_STEPS = 2


class Easing(Function):
    """A penalty that acts as λ|c| and eases at strong features: λ = weight / √(bend + |c|²).

    |c|² is a mean over the neighbours. It has no prox: `Reweighting` replaces it by the parabola
    ½ s|c|² that has its slope at the estimate.

    Args:
        weight: A map, and a factor on it for each item. Several terms can so share the map.
        bend: Likewise, the |c|² at which λ begins to fall.
        smoothing: |c|² counts as at least this share of that, or what is flat could never rise.
        sides: As in `local_mean`.
    """

    def __init__(
        self,
        weight: tuple[Tensor, Tensor],
        bend: tuple[Tensor, Tensor],
        smoothing: Any,
        sides: Sequence[float] = (),
    ) -> None:
        super().__init__()
        self.weight, self.bend, self.smoothing, self.sides = weight, bend, smoothing, sides

    def stiffness(self, c: Signal, factor: Any = 1.0, is_first: bool = False) -> Tensor:
        """Return factor·s, where s = λ / |c|."""
        (weights, weight), (bends, bend), (first, *rest) = self.weight, self.bend, arrays_of(c)
        energy = first * first
        for part in rest:
            energy = energy.addcmul_(part, part)
        energy = local_mean(energy, self.sides)
        # The start is too smooth to tell what is flat.
        least = bend * (self.smoothing**0.5 if is_first else self.smoothing)
        # Each factor has its own root, as their product could underflow.
        s = torch.addcmul(energy, bends, bend).rsqrt_()
        s = over(s, torch.mul, s, over(energy, torch.addcmul, energy, bends, least).rsqrt_())
        return s.mul_(weight * factor).mul_(weights)


class ReweightingState(NamedTuple):
    x: Tensor
    t: list[Signal]  # as in PPXA+
    steps: Sequence[Tensor]  # those that t is for
    done: int = 0  # PPXA+'s iterations
    coefficients: None = None


@dataclass(frozen=True, kw_only=True)
class ReweightingPlan(Plan):
    least_squares: LeastSquares


class _Iteration(nn.Module):
    """`PPXAPlus`'s step for proxes so cheap that each is taken twice, and none is kept.

    That saves a quarter of the memory. A prox that is a product is given as its factor. The step
    renews the list t, and returns x. Without a gradient, both keep their memory.
    """

    def forward(
        self,
        x: Tensor,
        t: list[Signal],
        proxes: Sequence[Tensor | Callable[[Tensor], Tensor]],
        least_squares: LeastSquares,
        relaxation: Tensor | None,
    ) -> Tensor:
        def reflected(prox: Any, point: Tensor) -> Tensor:
            return (prox * point if isinstance(prox, Tensor) else prox(point)).lerp_(point, -1.0)

        def moved(prox: Any, point: Tensor, mapped: Tensor) -> Tensor:
            if isinstance(prox, Tensor):
                gap = over(mapped, functools.partial(torch.addcmul, value=-1), mapped, prox, point)
            else:
                gap = over(p := prox(point), torch.sub, mapped, p)
            return over(point, torch.addcmul, point, gap, per_item(relaxation, x))  # type: ignore[arg-type]

        pairs = zip(proxes, t, strict=True)
        targets: Any = (bandwise(functools.partial(reflected, prox), t_i) for prox, t_i in pairs)
        fit = least_squares.solve(targets, x)
        if relaxation is not None:
            mapped = iter(fit.mapped)  # Each is freed before the next is made.
            for index, prox in enumerate(proxes):
                t[index] = bandwise(functools.partial(moved, prox), t[index], next(mapped))
        return over(x, torch.mul, fit.x, 1)


class Reweighting(Solver):
    """One step is a round: each `Easing` becomes a parabola, and PPXA+ iterates three times.

    The first term is a `Quadratic`, the last a `Box`, and those between are `Easing`s. Each states
    its first η as its curvature. Over the run the first term's η falls and the others' grow, so
    that bright features settle first, and then faint ones.

    Args:
        iterations: PPXA+'s, in all.

    Attributes:
        rounds: How many steps that takes.
    """

    growths = 0.44, 300.0

    def __init__(self, iterations: int) -> None:
        super().__init__(relaxation=1.9)
        self.iterations, self.rounds = iterations, -(-iterations // ROUND)
        self.iteration = _Iteration()

    def forward(self, state: ReweightingState, plan: ReweightingPlan) -> ReweightingState:
        (x, t, before, done, _), share = state, state.done / self.iterations
        growths = [self.growths[0], *[self.growths[1]] * (len(t) - 1)]
        steps = [step / growth**share for step, growth in zip(plan.steps, growths, strict=True)]
        # Unless a gradient may need it again, the old state is spent, and its memory with it.
        t, scaled = list(t) if torch.is_grad_enabled() else t, []
        for index, (term, step) in enumerate(zip(plan.terms, steps, strict=True)):
            c = term.operator(x)
            if isinstance(term.function, Easing):
                scaled.append(term.function.stiffness(c, per_item(step, x), is_first=done == 0))
            # t − c is the dual variable times the step.
            change = per_item(step / before[index], x)
            t[index] = (
                bandwise(_rescaled, t[index], c, change) if done else bandwise(torch.clone, c)
            )
            del c
        # A parabola's prox is a product, so its prox of 1 serves for the whole round.
        scaled = plan.proxes([Parabola(L1())] * 2, [x.new_ones(()).expand_as(x)] * 2, scaled)
        fit, *_, box = (term.function for term in plan.terms)
        assert isinstance(fit, Quadratic)
        floor = functools.partial(box.prox, step=1.0)
        proxes = [fit.at_step(steps[0]), *scaled, floor]
        least_squares = plan.least_squares.weighted([1 / step for step in steps])
        stop = min(done + ROUND, self.iterations)
        for count in range(done + 1, stop + 1):
            relaxation = None if count == self.iterations else plan.relaxation
            x = self.iteration(x, t, proxes, least_squares, relaxation)
        return ReweightingState(x, t, steps, stop)

    def prepare(self, problem: Problem, guess: Tensor) -> ReweightingPlan:
        terms = bind(problem, guess)
        least_squares = LeastSquares([term.operator for term in terms], guess)
        least_squares.inner_steps = _INNER_STEPS
        return ReweightingPlan(
            problem=problem,
            terms=terms,
            steps=[self.setting("step", guess) / cast(Tensor, term.curvature) for term in terms],
            relaxation=self.setting("relaxation", guess),
            least_squares=least_squares,
        )

    def init(self, plan: ReweightingPlan, x: Tensor) -> ReweightingState:
        return ReweightingState(x.clone(), [x] * len(plan.terms), plan.steps)


def _rescaled(point: Tensor, centre: Tensor, factor: Tensor) -> Tensor:
    return over(point, torch.lerp, centre, point, factor)


def frozen(problem: Problem, x: Tensor) -> Problem:
    """Return the convex problem that has the weights of the estimate x."""
    terms = list(problem.terms)
    for index, term in enumerate(terms):
        if isinstance(term.function, Easing):
            operator, weight = term.operator, term.function.stiffness(term.operator(x))
            if isinstance(operator, Slopes):
                operator, weight = operator.gradient, weight[:, :, None]
            terms[index] = Term(Quadratic(weight), operator, term.curvature)
    return Problem(*terms)


def local_mean(array: Tensor, sides: Sequence[float] = ()) -> Tensor:
    """Return the mean of each pixel and its two neighbours along each axis, which wrap round.

    `sides` has the neighbours' weight for each axis, which is 1 by default.
    """
    total = 1.0
    for axis, side in enumerate(sides or [1] * (array.ndim - 2), 2 - array.ndim):
        if side:
            array, total = plus_neighbours(array, array, axis, side), total * (1 + 2 * side)
    return array.div_(total) if total > 1 else array
