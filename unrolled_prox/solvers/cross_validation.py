"""The choice of a regularisation weight by generalised cross-validation (Dupé, Fadili and Starck,
"Deconvolution under Poisson noise using exact data fidelity and synthesis or analysis sparsity
priors", equation 14)."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from .._checks import require, require_positive
from ..functions.anscombe import anscombe
from ..functions.base import Term
from ..functions.fidelity import Fidelity
from ..functions.penalty import Penalty
from ..functions.poisson import CountFidelity
from ..operators.bands import bandwise, inner, item_sum, per_item, safe_divide, squared_magnitude
from ..operators.base import Operator
from .base import Solver
from .driver import Solution, solve
from .problem import Problem

Freedom = Literal["probe", "count"]

# In standard deviations of the noise: far above the solver's error, and still nearly linear.
_PROBE_SIZE = 0.1
# Blur makes the score nearly flat towards small weights, where the image is ruined. Charging a
# degree of freedom 1.4 times is the usual guard against that. Without blur it only oversmooths.
_MOST_SURCHARGE = 0.4


@dataclass(frozen=True)
class CrossValidation:
    """The result of `cross_validate`.

    Attributes:
        weight: Each item's weight of least score, `(batch,)`. If that is the least or the greatest
            of those tried, a better one may lie beyond.
        x: Each item's estimate at that weight.
        scores: The score of each weight, in the order given, `(weights, batch)`.
    """

    weight: Tensor
    x: Tensor
    scores: Tensor


@torch.no_grad()
def cross_validate(
    problem_at: Callable[[float], Problem],
    weights: Sequence[float] | Tensor,
    solver: Solver | None = None,
    *,
    freedom: Freedom = "probe",
    iterations: int = 100,
    callback: Callable[[float, Solution], object] | None = None,
) -> CrossValidation:
    """Solve `problem_at(weight)` for each weight, and keep the one that best predicts unseen data.

    The score is n‖z − ẑ‖² / (n − df)², over the n valid pixels. The observation z and its fit ẑ are
    scaled to noise of variance 1, photon counts by the Anscombe transform.

    Args:
        problem_at: Returns the problem, which has one data term, for a weight.
        weights: The weights to try. Each solve starts from that of the next greater one.
        solver: The algorithm; `PPXAPlus()` by default.
        freedom: How to find the degrees of freedom df. `"probe"` measures how far ẑ follows a small
            random change of z, with a second solve, and adds up to 40% against overfitting: all
            of it behind a wide blur, less under a mask, and none without a blur. `"count"` is the
            paper's rule: the number of coefficients no smaller than their weight, which takes the
            data to be in photons.
        iterations: The count for each solve.
        callback: Called as `callback(weight, solution)` after each solve.
    """
    require(freedom in ("probe", "count"), f"freedom is {freedom!r}; use 'probe' or 'count'")
    require(len(weights) > 0, "weights is empty; give some to try, such as [0.01, 0.03, 0.1]")
    values = [float(weight) for weight in weights]
    for weight in values:
        require_positive("each weight", weight, or_zero=True)
    scores, estimates = {}, {}
    solution = probed = None
    for weight in sorted(set(values), reverse=True):
        problem = problem_at(weight)
        data, fidelity = _data_term(problem)
        solution = solve(problem, solver, iterations=iterations, start=solution)
        if freedom == "count":
            df = count_coefficients(problem, solution)
        else:
            probe = _probe(fidelity)
            nudged = _with_observation(problem, fidelity, fidelity.observed + probe)
            probed = solve(nudged, solver, iterations=iterations, start=probed)
            fits = data.operator(solution.x), data.operator(probed.x)
            df = (1 + _surcharge(data.operator, fidelity)) * _divergence(fidelity, probe, *fits)
        scores[weight], estimates[weight] = score(problem, solution.x, df), solution.x
        if callback is not None:
            callback(weight, solution)
    table = torch.stack([scores[weight] for weight in values])
    least, best = table.min(0)
    require(
        least.isfinite(),
        "at every weight the fit has more degrees of freedom than the data has pixels; try greater"
        " weights, or freedom='probe'",
    )
    x = torch.stack([estimates[weight] for weight in values])[best, torch.arange(len(best))]
    return CrossValidation(table.new_tensor(values)[best], x, table)


def score(problem: Problem, x: Tensor, df: Tensor) -> Tensor:
    """Return each item's n‖z − ẑ‖² / (n − df)², or +∞ if df is not below n."""
    data, fidelity = _data_term(problem)
    fit = data.operator(x)
    if isinstance(fidelity, CountFidelity):
        squares = (anscombe(fidelity.counts()) - anscombe(fidelity.photons(fit))) ** 2
    else:
        squares = squared_magnitude(fidelity.observed - fit) / fidelity.variance()
    n = _valid_sum(fidelity, torch.ones_like(squares)) * (1 + fit.is_complex())
    return torch.where(df < n, n * _valid_sum(fidelity, squares) / (n - df) ** 2, torch.inf)


def count_coefficients(problem: Problem, solution: Solution) -> Tensor:
    """Return how many of each item's coefficients are no smaller than their weight."""
    terms = zip(problem.terms, problem.on_coefficients, strict=True)
    penalties = [
        (term.function, solution.coefficients if on_c else term.operator(solution.x))
        for term, on_c in terms
        if isinstance(term.function, Penalty)
    ]
    require(len(penalties) == 1, "freedom='count' needs exactly one penalty; use freedom='probe'")
    ((penalty, c),) = penalties
    return item_sum(bandwise(lambda a, w: penalty.magnitude(a) >= w, c, penalty.weights(c)))


def _data_term(problem: Problem) -> tuple[Term, Fidelity]:
    if not isinstance(problem, Problem):
        raise TypeError(f"problem_at must return a Problem, not {type(problem).__name__}")
    found = [(term, term.function) for term in problem.terms if isinstance(term.function, Fidelity)]
    require(len(found) == 1, f"cross-validation needs one data term, not {len(found)}")
    return found[0]


def _random_signs(observed: Tensor) -> Tensor:
    """Return ±1 for each pixel, or for each of its parts, the same for each item and call."""
    generator = torch.Generator().manual_seed(0)

    def signs() -> Tensor:
        return 2 * torch.randint(2, observed.shape[1:], generator=generator).to(observed) - 1

    return signs() + 1j * signs() if observed.is_complex() else signs()


def _probe(fidelity: Fidelity) -> Tensor:
    """Return random signs times a fraction of the noise."""
    probe = _PROBE_SIZE * fidelity.variance() ** 0.5 * _random_signs(fidelity.observed)
    return probe.maximum(-fidelity.observed) if isinstance(fidelity, CountFidelity) else probe


def _surcharge(operator: Operator, fidelity: Fidelity) -> Tensor:
    """Return each item's extra charge on a degree of freedom. Holes and sharpness lessen it."""
    valid_share = 1 if fidelity.mask is None else fidelity.mask.flatten(1).float().mean(1)
    return _MOST_SURCHARGE * _overlap(operator, fidelity) * valid_share


def _overlap(operator: Operator, fidelity: Fidelity) -> Tensor:
    """Estimate 1 − (tr G)² / (n·tr G²), for the part G of LL* that joins the n valid pixels.

    It is 0 if each measures something of its own, as under a mask, and nears 1 behind a wide blur.
    """
    signs = _where_valid(fidelity, _random_signs(fidelity.observed).expand_as(fidelity.observed))
    echo = _where_valid(fidelity, operator(operator.adjoint(signs.contiguous())))
    along = inner(signs, echo)
    return 1 - safe_divide(along, inner(signs, signs)) * safe_divide(along, inner(echo, echo))


def _with_observation(problem: Problem, fidelity: Fidelity, observed: Tensor) -> Problem:
    changed = copy.deepcopy(fidelity, {id(fidelity.observed): observed})
    terms = [
        Term(changed, term.operator, term.curvature) if term.function is fidelity else term
        for term in problem.terms
    ]
    return Problem(*terms, form=problem.form)


def _divergence(fidelity: Fidelity, probe: Tensor, fit: Tensor, probed_fit: Tensor) -> Tensor:
    """Estimate Σ cov(z, ẑ) from the fit's response to the probe (Stein's and Hudson's lemmas)."""
    variance = fidelity.variance()
    if isinstance(fidelity, CountFidelity):
        gain = per_item(fidelity.gain, fit)
        variance = (gain * anscombe(fidelity.photons(fit).clamp_min(0)) / 2) ** 2
    response = (probe.conj() * (probed_fit - fit)).real
    return _valid_sum(fidelity, response / variance) / _PROBE_SIZE**2


def _where_valid(fidelity: Fidelity, values: Tensor) -> Tensor:
    return values if fidelity.mask is None else torch.where(fidelity.mask, values, 0)


def _valid_sum(fidelity: Fidelity, values: Tensor) -> Tensor:
    return item_sum(_where_valid(fidelity, values))
