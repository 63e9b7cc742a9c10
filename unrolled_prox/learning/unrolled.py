"""A solver's iterations as the layers of a network."""

import dataclasses
import functools
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._checks import require, require_count
from .._text import suggestion
from ..operators.bands import Bands, Signal, with_arrays
from ..solvers.base import Plan, Solver, State
from ..solvers.driver import Backprop, as_gradient, begin, finish
from ..solvers.problem import Problem
from .corrections import CorrectedThresholds
from .gradients import Implicit
from .lazy import materialise
from .schedule import Embedding, Schedule
from .thresholds import Context, Memory, Shrunk, Surroundings, Thresholds
from .unet import UNet

GROUPS = ("step", "relaxation", "threshold", "alpha", "network")
DEFAULT_WIDTHS = (16, 24, 32)


class _Carried(NamedTuple):
    state: State
    memory: Memory


# Far beyond any use, so that a mistyped size fails at once.
MOST_LAYERS, _MOST_WIDTH = 100_000, 8192


class Unrolled(nn.Module):
    """A fixed number of a solver's iterations, each with learned numbers. Made by `unroll`.

    Every learned number is a factor on the one that the solver derives from the problem, so one
    network serves any size, PSF and noise level. Its parameters take their shapes from the first
    problem, or from a state dict. The arguments `features`, `planes` and `context` are private to
    `Model`.
    """

    def __init__(
        self,
        solver: Solver,
        layers: int,
        *,
        tied: bool | Collection[str] = False,
        adaptive: bool | Sequence[int] = False,
        smooth: bool = False,
        gradient: Backprop | None = None,
        features: int = 0,
        planes: int | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(solver, Solver):
            raise TypeError(f"expected a solver such as PPXAPlus(), not {solver!r}")
        require_count("layers", layers, maximum=MOST_LAYERS)
        tied = _groups(GROUPS if tied is True else tied or ())
        self.solver, self.layers = solver, layers
        self.gradient = as_gradient(gradient)
        require(
            not isinstance(gradient, Implicit) or set(tied) == set(GROUPS),
            "implicit gradients need a fixed point, and so the same step in every layer: tied=True",
        )

        def schedule(group: str, what: str) -> Schedule:
            return Schedule(1 if group in tied else layers, features > 0, what)

        self.embedding = Embedding(features) if features else None
        self.step = schedule("step", "step sizes")
        self.alpha = schedule("alpha", "subbands with a step size")
        self.relaxation = schedule("relaxation", "relaxations")
        widths = DEFAULT_WIDTHS if adaptive is True else adaptive or ()
        for width in widths:
            require_count("each width of the adaptive network", width, maximum=_MOST_WIDTH)
        self.thresholds = (Thresholds if planes is None else CorrectedThresholds)(
            schedule("threshold", "thresholds"),
            UNet(widths, planes or 1) if widths else None,
            schedule("network", "network channels") if widths else None,
            smooth,
        )

    def forward(
        self, problem: Problem, start: Tensor | None = None, context: Context | None = None
    ) -> Tensor:
        """Return the estimate after the last layer, of shape `(batch, channel, *spatial)`."""
        return self._run(problem, start, context, lambda shrunk: None)

    def threshold_maps(
        self, problem: Problem, start: Tensor | None = None, context: Context | None = None
    ) -> list[list[list[Tensor]]]:
        """Return each coefficient's threshold, indexed by layer, penalty and level."""
        maps: list[list[list[Tensor]]] = []
        with torch.no_grad():
            self._run(problem, start, context, lambda shrunk: maps.append(shrunk.thresholds()))
        return maps

    @torch.no_grad()
    def factors(self, like: Tensor, context: Context) -> dict[str, Tensor]:
        """Return each group's learned factors, `(layer, item, count)`, for the layers that run."""
        embedding = None if self.embedding is None else self.embedding(context.features)
        layers = [index for index in range(self.layers) if index not in context.skipped]
        schedules = self.step, self.relaxation, self.thresholds.factors, self.alpha
        return {
            group: torch.stack([s(i, s.count or 0, like, embedding) for i in layers])
            .exp()
            .expand(-1, len(like), -1)
            for group, s in zip(GROUPS, schedules, strict=False)
        }

    def freeze(self, *groups: str, frozen: bool = True) -> "Unrolled":
        """Stop training these groups of parameters, or with `frozen=False` resume it."""
        members: dict[str, list[nn.Module | None]] = {
            "step": [self.step],
            "relaxation": [self.relaxation],
            "threshold": [self.thresholds.factors],
            "alpha": [self.alpha],
            "network": [*self.adaptive_networks(), self.thresholds.bias],
        }
        for group in _groups(groups):
            for module in filter(None, members[group]):
                module.requires_grad_(not frozen)
        return self

    def adaptive_networks(self) -> list[UNet]:
        """Return the networks that scale the thresholds: none, one, or that and a denoiser."""
        return [module for module in self.thresholds.children() if isinstance(module, UNet)]

    def _run(
        self,
        problem: Problem,
        start: Tensor | None,
        context: Context | None,
        inspect: Callable[[Shrunk], None],
    ) -> Tensor:
        plan, first = begin(problem, self.solver, start)
        told, embedding = context or Context(), None
        if self.embedding is not None:
            if told.features is None:
                raise ValueError("this network reads features of its problem; pass context=")
            embedding = self.embedding(told.features)

        def layer(index: int, carried: _Carried) -> _Carried:
            memory, adapts = carried.memory, index % told.adapt_every == 0
            around = Surroundings(
                index, carried.state.x, embedding, told, memory, problem.terms, adapts
            )

            def proxes(*arguments: Any) -> list[Signal]:
                nonlocal memory
                shrunk = self.thresholds(*arguments, around)
                inspect(shrunk)
                memory = shrunk.memory
                return shrunk.points

            tuned = plan.retuned(self._steps(plan, around), self._relaxation(plan, around), proxes)
            if index == self.layers - 1 and not isinstance(self.gradient, Implicit):
                tuned = dataclasses.replace(tuned, is_last=True)
            state = self.solver(carried.state, tuned)
            return _Carried(state, memory)

        def loop() -> _Carried:
            carried = _Carried(first, Memory())
            for index in range(self.layers):
                if index not in told.skipped:
                    carried = self.gradient.step(functools.partial(layer, index), carried)
            return carried

        x = finish(problem, self.gradient.run(loop, functools.partial(layer, 0)).state)
        return self._tied_to_parameters(x)

    def _tied_to_parameters(self, x: Tensor) -> Tensor:
        """Give a gradient, of zero, to parameters that this problem leaves idle.

        `DistributedDataParallel` waits for the gradient of every one.
        """
        shaped = [materialise(each, lambda: torch.zeros(0)) for each in self.parameters()]
        trained = [parameter for parameter in shaped if parameter.requires_grad]
        if not trained or not torch.is_grad_enabled():
            return x
        nothing = torch.cat([parameter.reshape(-1).narrow(0, 0, 0) for parameter in trained])
        return x + nothing.sum().to(x)

    def _steps(self, plan: Plan, around: Surroundings) -> list[Signal]:
        """Return the plan's steps times exp(step), and those per subband over exp(alpha)."""
        layer, x, embedding = around[:3]
        factors = self.step(layer, len(plan.steps), x, embedding).exp().unbind(1)
        counts = [a.shape[2] for s in plan.steps if isinstance(s, Bands) for a in s.arrays]
        table = self.alpha(layer, sum(counts), x, embedding).exp()
        alphas = iter(table.split(counts, 1) if counts else ())  # An empty split does not export.
        steps = []
        for step, factor in zip(plan.steps, factors, strict=True):
            if isinstance(step, Bands):
                spread = (slice(None), None, slice(None), *[None] * (x.ndim - 2))
                scaled = [a * (factor[:, None] / next(alphas))[spread] for a in step.arrays]
                steps.append(with_arrays(step, scaled))
            else:
                steps.append(step * factor)
        return steps

    def _relaxation(self, plan: Plan, around: Surroundings) -> Tensor:
        """Return the plan's relaxation with its logit shifted, which keeps it in range."""
        shift = self.relaxation(around.layer, 1, around.x, around.embedding)[:, 0]
        own, limit = plan.relaxation, self.solver.relaxation_limit
        # limit·sigmoid(logit(own / limit) + shift), in a form that is exactly `own` at zero.
        shifted = own * shift.exp() / (1 + own / limit * shift.expm1())
        return shifted.clamp_max(limit * (1 - torch.finfo(shift.dtype).eps))


def unroll(
    step: Solver,
    layers: int,
    *,
    tied: bool | Collection[str] = False,
    freeze: Collection[str] = (),
    adaptive: bool | Sequence[int] = False,
    smooth: bool = False,
    gradient: Backprop | None = None,
) -> Unrolled:
    """Turn a solver into a trainable network: `network(problem)` is the estimate.

    Untrained, it equals `solve(problem, step, iterations=layers).x`. Its parameters come in groups:

    | group | learns |
    | --- | --- |
    | `"step"` | a factor on each step size, which for PPXA+ is 1/ηᵢ |
    | `"relaxation"` | λ, kept within its range |
    | `"threshold"` | a factor on each subband's threshold |
    | `"alpha"` | a factor on each of MSIST's α |
    | `"network"` | the adaptive thresholds |

    Args:
        step: The solver, such as `PPXAPlus()`.
        layers: The number of iterations.
        tied: The groups that all layers share, or True for all of them.
        freeze: The groups not to train.
        adaptive: Whether a small network scales each coefficient's threshold from its
            neighbourhood; or that network's widths at 1/2, 1/4... resolution.
        smooth: Shrink by c·|c| / (|c| + τ), which has a gradient below the threshold τ too and
            trains better. The layers are then no longer the convex solver's.
        gradient: How to differentiate: `Backprop()`, `Checkpoint()` or, if tied, `Implicit()`.
    """
    network = Unrolled(step, layers, tied=tied, adaptive=adaptive, smooth=smooth, gradient=gradient)
    return network.freeze(*_groups(freeze))


def _groups(names: Collection[str]) -> tuple[str, ...]:
    names = (names,) if isinstance(names, str) else tuple(names)
    for name in names:
        if name not in GROUPS:
            raise ValueError(f"no parameter group is called {name!r}; {suggestion(name, GROUPS)}")
    return names
