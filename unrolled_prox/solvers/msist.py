"""MSIST (Zhang and Kingsbury, "Improved bounds for subband-adaptive iterative
shrinkage/thresholding algorithms")."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple, get_args

import torch
from torch import Tensor

from .._checks import require, require_count, require_positive
from ..frames.base import Frame
from ..functions.base import Function, Term
from ..functions.gaussian import GaussianFidelity
from ..functions.l1 import L1
from ..functions.penalty import Penalty
from ..functions.per_subband import PerSubband
from ..functions.reweighting import Cauchy, Parabola
from ..operators.bands import (
    Bands,
    Signal,
    add_scaled,
    bandwise,
    inner,
    item_sum,
    per_item,
    safe_divide,
    squared_magnitude,
    with_arrays,
)
from ..operators.base import Identity, Operator
from ..operators.grid import Grid
from ..operators.least_squares import LeastSquares
from .base import Plan, Solver, bind, proxes_taken
from .crossband_bounds import corrected_alpha, sista_alpha
from .optimality import Pull
from .problem import Problem
from .squares import Squares
from .subband_bounds import floored, inband_alpha, uniform_alpha

Rule = Literal["msist", "sista", "ist"]

# The Wiener start assumes a white image with this share of its variance. For an 8-bit photograph
# that is about the paper's 1000 grey levels squared, and it holds in any units.
_WIENER_SHARE = 1 / 3
# The ε of reweighted least squares starts at this share of that image's standard deviation, and
# falls by a constant factor. The paper gives no schedule; this one suits photographs.
_FIRST_SMOOTHING = 0.15
_SMOOTHING_DECAY = 0.8
# The most that the safeguard lets FH*HF* exceed Λ. Below 2, the iteration converges.
_MOST_EXCESS = 1.8


class MSISTState(NamedTuple):
    x: Tensor
    coefficients: Bands
    residual: Tensor  # y − Hx
    descent: Bands  # FH*(y − Hx)
    excess: Tensor  # the largest eigenvalue of Λ⁻¹FH*HF* that the steps have revealed
    smoothing: Tensor  # ε, if reweighted


@dataclass(frozen=True, kw_only=True)
class MSISTPlan(Plan):
    data: Squares
    frame: Operator
    penalty: Function
    onto_range: LeastSquares | None
    smoothing: Tensor  # the first ε


class MSIST(Solver):
    """Iterative thresholding with one step size per subband, for Gaussian noise and one frame.

        b = w + Λ⁻¹FH*(y − Hx)
        w ← prox_{σ²φ/α}(b)
        x ← F*w

    Args:
        step: A factor on every step size σ²/αⱼ.
        relaxation: λ, between 0 and 1.5. The objective never rises if it is at most 1.
        alpha: `"msist"` for the paper's αⱼ, `"sista"` for those of Bayram and Selesnick, `"ist"`
            for one α in all subbands, or `Bands` of your own.
        corrections: The paper's K: how many crossband terms its αⱼ include. Any is costly.
        reweighted: Whether to replace the prox by reweighted least squares, for `L1` or `Cauchy`.
        range_space: Whether to project w onto the range of F after each step. That usually gives
            a better image, which for a redundant frame is not the minimiser of the problem.
        safeguard: Whether to shorten the steps once one shows that Λ is too small to converge.
    """

    form = "synthesis"
    relaxation_limit = 1.5

    def __init__(
        self,
        step: float | Tensor = 1.0,
        relaxation: float | Tensor = 1.0,
        *,
        alpha: Rule | Bands = "msist",
        corrections: int = 0,
        reweighted: bool = False,
        range_space: bool = False,
        safeguard: bool = True,
    ) -> None:
        super().__init__(step, relaxation)
        require(
            isinstance(alpha, Bands) or alpha in get_args(Rule),
            f"alpha is {alpha!r}; use one of {get_args(Rule)}",
        )
        for array in alpha.arrays if isinstance(alpha, Bands) else ():
            require_positive("alpha", array, or_zero=True)
        require_count("corrections", corrections, minimum=0)
        require(not corrections or alpha == "msist", 'corrections apply only to alpha="msist"')
        self.alpha, self.corrections = alpha, corrections
        self.reweighted, self.range_space, self.safeguard = reweighted, range_space, safeguard

    def forward(self, state: MSISTState, plan: MSISTPlan) -> MSISTState:
        (steps,), w = plan.steps, state.coefficients
        inverse_alpha = bandwise(torch.div, steps, per_item(plan.data.variance, w))
        b = add_scaled(w, inverse_alpha, state.descent)
        if isinstance(plan.penalty, Parabola):
            steps = steps * plan.penalty.stiffness(w, state.smoothing)
        (w,) = plan.proxes([plan.penalty], [b], [steps])
        new = _state_at(w, plan, state.excess, _lowered(state.smoothing, plan))
        if self.safeguard:
            new = new._replace(excess=_excess(state, new, inverse_alpha))
        new = _relaxed(state, new, plan.relaxation)
        if plan.onto_range is None:
            return new
        (w,) = plan.onto_range.solve([new.coefficients], new.x).mapped
        return new._replace(coefficients=w)

    def prepare(self, problem: Problem, guess: Tensor) -> MSISTPlan:
        terms = bind(problem, guess)
        fidelity, blur, penalty, frame = _roles(problem, terms, Grid.of(guess))
        data = Squares.of(fidelity, blur)
        alpha = floored(self._alpha(blur, frame, guess))
        if any(getattr(part, "group", ()) for part in penalty.modules()):
            # A group's prox is exact only if its members share a step, whatever their PSFs.
            alpha = bandwise(lambda array: array.amax(1, keepdim=True), alpha)
        smoothing = torch.zeros_like(data.variance)
        if self.reweighted:
            if not isinstance(penalty, L1 | Cauchy):
                raise ValueError("only L1 and Cauchy can be reweighted; use MSIST()")
            penalty = Parabola(penalty)
            smoothing = _FIRST_SMOOTHING * _prior_variance(guess).sqrt()
        onto_range = LeastSquares([frame], guess) if self.range_space else None
        return MSISTPlan(
            problem=problem,
            terms=terms,
            steps=[
                bandwise(
                    torch.div, per_item(self.setting("step", guess) * data.variance, alpha), alpha
                )
            ],
            relaxation=self.setting("relaxation", guess),
            data=data,
            frame=frame,
            penalty=penalty,
            onto_range=onto_range and onto_range.weighted([guess.new_ones(guess.shape[0])]),
            smoothing=smoothing,
        )

    def default_start(self, plan: MSISTPlan, guess: Tensor) -> Tensor:
        """Return the under-regularised Wiener estimate (equation 26), about the image's mean."""
        blur, y, variance = plan.data
        mean = guess.mean(Grid.of(guess).axes, keepdim=True).expand_as(guess)
        wiener = LeastSquares([blur, Identity()], guess)
        wiener = wiener.weighted([torch.ones_like(variance), variance / _prior_variance(guess)])
        return wiener.solve([y, mean], guess).x

    def init(self, plan: MSISTPlan, x: Tensor) -> MSISTState:
        return _state_at(plan.problem.frame.dual(x), plan, x.new_ones(x.shape[0]), plan.smoothing)

    def resume(self, plan: MSISTPlan, state: MSISTState) -> MSISTState:
        smoothing = torch.where(state.smoothing > 0, state.smoothing, plan.smoothing)
        return _state_at(state.coefficients, plan, state.excess, smoothing)

    def pulls(self, state: MSISTState, plan: MSISTPlan) -> list[Pull] | None:
        if self.range_space:  # Its limit is not the minimiser.
            return None
        ((penalty, p, force, _),) = proxes_taken(self, state, plan)
        w = state.coefficients
        slope = -state.descent / per_item(plan.data.variance, w)
        (data,) = (term for term in plan.terms if isinstance(term.function, GaussianFidelity))
        fit = data.operator(state.x)
        if isinstance(penalty, Parabola):
            force = force * penalty.stiffness(w, state.smoothing)
            penalty, p = penalty.penalty, w
        return [Pull(penalty, w, p, force), Pull(data.function, w, w, slope, onward=lambda _: fit)]

    def _alpha(self, blur: Operator, frame: Operator, like: Tensor) -> Bands:
        if isinstance(self.alpha, Bands):
            return _fitted(self.alpha, frame(like), like)
        if self.corrections:
            return corrected_alpha(blur, frame, like, self.corrections)
        rules = {"msist": inband_alpha, "sista": sista_alpha, "ist": uniform_alpha}
        return rules[self.alpha](blur, frame, like)


def _state_at(w: Bands, plan: MSISTPlan, excess: Tensor, smoothing: Tensor) -> MSISTState:
    blur, y, _ = plan.data
    x = plan.frame.adjoint(w)
    residual = y - blur(x)
    return MSISTState(x, w, residual, plan.frame(blur.adjoint(residual)), excess, smoothing)


def _excess(old: MSISTState, new: MSISTState, inverse_alpha: Bands) -> Tensor:
    """Return the largest ‖Λ^(−½)FH*e‖² / ‖e‖² so far, where e is a step's change of Hx.

    Equations 20 and 21 ask for ‖HF*u‖² ≤ u*Λu along a step u, and the paper raises α and tries
    again until they hold, which would wait for the device. This quotient bounds the ratio of those
    two sides, so shortening the step by it has the same effect: the objective falls. Keeping the
    largest makes the iteration stable at its fixed point, which its gradients need.
    """
    e, pulled = new.residual - old.residual, new.descent - old.descent
    weighted = item_sum(bandwise(lambda c, s: s * squared_magnitude(c), pulled, inverse_alpha))
    energy = inner(e, e)
    rounding = (1e3 * torch.finfo(energy.dtype).eps) ** 2 * inner(old.residual, old.residual)
    return torch.maximum(old.excess, safe_divide(weighted, energy * (energy > rounding)))


def _relaxed(old: MSISTState, new: MSISTState, relaxation: Tensor) -> MSISTState:
    """Go the share λ of the way from `old` to `new`, or less if the safeguard says so."""
    share = torch.minimum(relaxation, _MOST_EXCESS / new.excess)
    pairs: Iterable[tuple[Signal, Signal]] = zip(old[:4], new[:4], strict=True)
    x, w, residual, descent = (add_scaled(a, share, b - a) for a, b in pairs)
    return MSISTState(x, w, residual, descent, new.excess, new.smoothing)


def _lowered(smoothing: Tensor, plan: MSISTPlan) -> Tensor:
    """Return the next ε. It stops short of zero, where the weights would overflow."""
    least = torch.finfo(smoothing.dtype).eps ** 0.75 * plan.smoothing
    return torch.lerp(least, smoothing, _SMOOTHING_DECAY)


def _fitted(alpha: Bands, coefficients: Bands, like: Tensor) -> Bands:
    """Return a given α in the layout of the coefficients. It may come from a grid of any size."""
    given, wanted = ([a.shape[2] for a in bands.arrays] for bands in (alpha, coefficients))
    require(
        given == wanted, f"alpha has {given} values by level; give one for each subband: {wanted}"
    )
    return with_arrays(coefficients, [array.to(like) for array in alpha.arrays])


def _prior_variance(guess: Tensor) -> Tensor:
    """Return the variance that the Wiener start assumes of each item; it is never zero."""
    spread = guess - guess.mean(Grid.of(guess).axes, keepdim=True)
    energy = inner(spread, spread) + torch.finfo(guess.dtype).eps ** 2 * inner(guess, guess)
    return torch.where(energy > 0, _WIENER_SHARE * energy / guess[0].numel(), 1)


def _roles(
    problem: Problem, terms: Sequence[Term], grid: Grid
) -> tuple[GaussianFidelity, Operator, Function, Operator]:
    """Return the data term's function and operator, then the penalty's."""
    framed = [t for t, s in zip(terms, problem.terms, strict=True) if isinstance(s.operator, Frame)]
    if len(terms) != 2 or len(framed) != 1:
        raise _unsuited("it takes one data term and one penalty @ frame")
    (penalty,), (data,) = framed, [term for term in terms if term not in framed]
    if not isinstance(data.function, GaussianFidelity):
        raise _unsuited(f"its data term must be Gaussian, not {type(data.function).__name__}")
    # Subbands have different steps, so only channels may form groups.
    grouped = {axis % (3 + grid.ndim) for axis in getattr(penalty.function, "group", ())}
    if not isinstance(penalty.function, Penalty | PerSubband) or grouped - {1}:
        raise _unsuited("its penalty must treat each subband's coefficients apart, as L1 does")
    if problem.form == "analysis" and penalty.operator.cogram(grid) != 1:
        raise _unsuited('a frame that is not an orthonormal basis needs form="synthesis"')
    return data.function, data.operator, penalty.function, penalty.operator


def _unsuited(cause: str) -> ValueError:
    return ValueError(f"MSIST cannot take this problem: {cause}; use PPXAPlus")
