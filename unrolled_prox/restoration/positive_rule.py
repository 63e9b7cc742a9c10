"""The problem for volumes and for sparse scenes, in which positivity does much of the work."""

import json
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from importlib import resources
from typing import Any, Literal, NamedTuple, cast

import torch
from torch import Tensor, nn

from ..frames.dual_tree import DualTree
from ..functions.base import Term
from ..functions.box import Box
from ..functions.l1 import L1
from ..functions.total_variation import TotalVariation
from ..methods.observation import FEATURES, Observation
from ..operators.bands import per_item
from ..operators.differences import Gradient
from ..operators.grid import Grid
from ..solvers.base import Solver
from ..solvers.driver import solve
from ..solvers.ppxa_plus import PPXAPlusState
from ..solvers.problem import Problem
from .continuation import Continuation, ContinuationState
from .scene import Scene, ground

Kind = Literal["volume", "sparse"]

LEVELS = 2
POSITIVE_FEATURES = (*FEATURES[:5], "skew", "whiteness", "anisotropy", "constant")
# The iterations without the dual tree, and then with all of the problem's terms.
ITERATIONS: dict[Kind, tuple[int, int]] = {"volume": (28, 2), "sparse": (60, 0)}
# Under a PSF this narrow, noise matters more than blur, and the dual tree earns more iterations.
_NARROW_WIDTH, _NARROW_FACTOR = 5, 4
# No PSF is exact, so less noise than this fraction of the contrast earns no weaker penalty.
_MODEL_ERROR = 0.01
# In units of the contrast: a floor that nothing reaches.
_NO_FLOOR = -1e4
# In standard deviations of the noise. A lower floor would let dark rings show.
_MOST_MARGIN = 1.5
# In pixels. Any further, and bright stars would pay for the noise of the sky round them.
_DEBT_REACH = 1.5
# A debt of more than this many times the light nearby means that the floor is too high there.
_MOST_OWED = 4.0
_CHEAP_TERMS = ("data", "tv", "floor")


class Staged(NamedTuple):
    """A problem that is solved in two stages: without the costly dual tree, and then whole."""

    problem: Problem
    start: Tensor
    opener: Continuation
    opening: int  # the iterations of each stage
    closing: int
    floor: Tensor

    def solve(
        self,
        solver: Solver | None = None,
        *,
        iterations: int | None = None,
        tol: float | None = None,
        callback: Callable[[int, Tensor], Any] | None = None,
    ) -> Tensor:
        """Return x. The arguments are those of `solve`, and `solver` runs the second stage."""
        if iterations is None and tol is None:
            iterations = self.opening + self.closing
        opening = min(self.opening, iterations or self.opening)
        terms = list(self.problem.terms)
        cheap, costly = terms[: len(_CHEAP_TERMS)], terms[len(_CHEAP_TERMS) :]
        first = solve(
            Problem(*cheap), self.opener, start=self.start, iterations=opening, callback=callback
        )
        if iterations == opening:
            return self._raised(first.state.x)
        x, _, t, _ = cast(ContinuationState, first.state)
        state = PPXAPlusState(x, None, [*t, *(term.operator(x) for term in costly)])
        last = solve(
            self.problem,
            solver,
            start=replace(first, state=state),
            iterations=iterations and iterations - opening,
            tol=tol,
            callback=callback and (lambda iteration, x: callback(opening + iteration, x)),
        )
        return self._raised(last.state.x)

    def _raised(self, x: Tensor) -> Tensor:
        """Raise x to the floor, and take the light that this adds from what is above it nearby.

        An early iterate still rings round bright objects, so clipping alone would inflate them.
        """
        grid, height = Grid.of(x), x - self.floor
        above = height.clamp_min(0)
        smoothing = torch.exp(-(_DEBT_REACH**2) / 2 * Gradient().gram(grid))

        def spread(y: Tensor) -> Tensor:
            return grid.array(grid.spectrum(y) * smoothing).clamp_min(0)

        # Each pixel's debt is shared out by brightness. The slack is for rounding error.
        nearby = spread(above)
        slack = per_item(1e-5 * nearby.flatten(1).amax(1) + 1e-12, x)
        owed = spread(((above - height) / (nearby + slack)).clamp_max(_MOST_OWED))
        return self.floor + above * (1 - owed).clamp_min(0)


class PositiveRule(nn.Module):
    """Like `Rule`, for data term + total variation + a floor under x, and for volumes + dual tree.

    The floor of a dark scene is its `ground`, so that no dark ring forms round an object on a
    bright sky. That of another scene is zero, unless it has negative values.

    Args:
        kind: Which fitted `table` to read from `positive_rule.json`.
    """

    def __init__(self, kind: Kind) -> None:
        super().__init__()
        self.kind = kind
        text = resources.files(__package__).joinpath("positive_rule.json").read_text()
        fitted = json.loads(text)[kind]
        rows = [[row[key] for key in POSITIVE_FEATURES] for row in fitted.values()]
        self.names = tuple(fitted)
        self.table = nn.Parameter(torch.tensor(rows, dtype=torch.float32), requires_grad=False)
        self.frame = DualTree(LEVELS)

    def forward(
        self, observation: Observation, scene: Scene, widths: Sequence[int], strength: float = 1.0
    ) -> Staged:
        """Return the problem and how to solve it, for a PSF of these significant `widths`."""
        sigma = (observation.sigma**2 + _MODEL_ERROR**2).sqrt()
        features = _features(observation, scene, sigma)
        values = (self.table.to(features) * features[:, None]).sum(2).exp()
        number = dict(zip(self.names, values.T, strict=True))
        data_curvature = number["data_curvature"] / observation.sigma**2
        # The other numbers are fitted against a data term for the noise `sigma`.
        unit = (sigma / observation.sigma) ** 2
        weight = unit * strength
        floor = _floor(observation, scene, widths, number["floor_margin"].clamp_max(_MOST_MARGIN))
        variation = TotalVariation(number["tv_weight"] * weight, spacing=observation.spacing)
        terms = [
            Term(observation.fidelity, observation.blur, data_curvature),
            Term(variation.function, variation.operator, number["tv_curvature"] * weight),
            Term(Box(floor), None, number["floor_curvature"] * unit),
        ]
        if self.kind == "volume":
            levels = [(number[f"level{j + 1}_weight"] * weight)[:, None] for j in range(LEVELS)]
            terms.append(Term(L1(1.0, levels), self.frame, number["frame_curvature"] * weight))
        opening, closing = ITERATIONS[self.kind]
        closing *= _NARROW_FACTOR if max(widths) <= _NARROW_WIDTH else 1
        excess = 2 * torch.stack([number[f"{term}_excess"].log() for term in _CHEAP_TERMS], 1)
        odds = number["relaxation_odds"].clamp_max(100)
        solver = Continuation(excess, 1 - 2.5 / opening, 2 * odds / (1 + odds))
        start = observation.tikhonov(number["start_weight"] * weight)
        return Staged(Problem(*terms), start, solver, opening, closing, floor)


def _features(observation: Observation, scene: Scene, sigma: Tensor) -> Tensor:
    """Return `POSITIVE_FEATURES`, held to the range that the tables were fitted on."""
    _, energy, low_band, information, poisson, _ = observation.features.unbind(1)
    columns = [
        sigma.clamp_max(5).log() + 1.5,
        energy.clamp_min(-3) + 1,
        low_band.clamp_min(-5) + 1,
        information.clamp_min(-4),
        poisson,
        scene.skew.clamp(0.5, 30).log() - 1,
        2 * scene.whiteness.log() + 1,
        torch.full_like(sigma, math.log(min(max(observation.spacing or [1]), 5))),
        torch.ones_like(sigma),
    ]
    return torch.stack(columns, 1)


def _floor(observation: Observation, scene: Scene, widths: Sequence[int], margin: Tensor) -> Tensor:
    """Return the least value of x at each pixel; `margin` is in standard deviations of noise."""
    data = observation.fidelity.observed
    least = per_item(torch.where(scene.is_positive, 0.0, _NO_FLOOR), data)
    if not scene.is_dark.any():
        return least
    level, noise = ground(observation, widths), observation.noise
    scatter = noise.variance(level + (data - noise.signal(data))).sqrt()
    # The envelope of noisy data is already a little low, which the 0.5 makes up for.
    level = torch.maximum(level + (0.5 - per_item(margin, data)) * scatter, least)
    return torch.where(per_item(scene.is_dark, data), level, least)
