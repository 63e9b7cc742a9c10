"""How the weights move: Adam, Muon for chosen matrices, the schedule and the clipping."""

import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Literal

import torch
from torch import Tensor, nn


@dataclass(frozen=True)
class Optimisation:
    """The length of a run and the size of its steps.

    The rate rises linearly for `warmup` steps, holds, and falls towards zero over the last
    `decay_share` of the run. While it holds, `steps` can change without a jump in the rate.
    Each of the `restarts` ends one such cycle and begins another, which is how a finished run is
    made longer and can still be repeated from its config.
    """

    steps: int = 1000
    learning_rate: float = 1e-2
    warmup: int = 10
    decay: Literal["cosine", "linear"] = "cosine"
    decay_share: float = 1.0
    clip: float | None = 1.0
    """The largest norm of the whole gradient."""
    betas: tuple[float, float] = (0.9, 0.99)
    muon_learning_rate: float | None = None
    """On Adam's scale, and `learning_rate` unless given."""
    muon_momentum: float = 0.95
    muon_weight_decay: float = 0.0
    restarts: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        for name in ("steps", "learning_rate", "clip", "muon_learning_rate"):
            value = getattr(self, name)
            if value is not None and not 0 < value < math.inf:
                raise ValueError(f"{name} must be positive and finite, not {value}")
        for name in ("warmup", "muon_weight_decay"):
            if not getattr(self, name) >= 0:
                raise ValueError(f"{name} must be 0 or more, not {getattr(self, name)}")
        if not all(0 <= value < 1 for value in (*self.betas, self.muon_momentum)):
            raise ValueError("betas and muon_momentum must lie in [0, 1)")
        if not 0 <= self.decay_share <= 1:
            raise ValueError(f"decay_share must lie in [0, 1], not {self.decay_share}")
        if self.decay not in ("cosine", "linear"):
            raise ValueError(f"decay must be 'cosine' or 'linear', not {self.decay!r}")
        if not all(step > 0 for step in self.restarts):
            raise ValueError(f"restarts must be steps from 1 up, not {self.restarts}")

    def factor(self, step: int) -> float:
        """The share of the full rate that update number `step`, counted from 0, takes."""
        start = max((bound for bound in self.restarts if bound <= step), default=0)
        end = min([self.steps, *(bound for bound in self.restarts if bound > step)])
        rise = min(1.0, (step - start + 1) / max(self.warmup, 1))
        left = min(1.0, (end - step) / max(self.decay_share * (end - start), 1))
        return rise * (left if self.decay == "linear" else math.sin(math.pi / 2 * left) ** 2)


class Optimiser:
    """Muon on the weights in `muon` and Adam on the model's other trainable parameters."""

    def __init__(
        self, model: nn.Module, settings: Optimisation, muon: Iterable[nn.Parameter] = ()
    ) -> None:
        self.settings = settings
        self.parameters = {name: p for name, p in model.named_parameters() if p.requires_grad}
        if not self.parameters:
            raise ValueError("the model has nothing to learn: unfreeze a group of parameters")
        chosen = {id(p) for p in muon}
        if not chosen <= {id(p) for p in model.parameters()}:
            raise ValueError("`muon` must list parameters of the model")
        matrices = [p for p in self.parameters.values() if id(p) in chosen]
        others = [p for p in self.parameters.values() if id(p) not in chosen]
        self._parts: list[torch.optim.Optimizer] = []
        if others:
            rate = settings.learning_rate
            self._parts.append(torch.optim.Adam(others, rate, settings.betas, foreach=True))
        if matrices:
            rate = settings.muon_learning_rate or settings.learning_rate
            self._parts.append(
                Muon(matrices, rate, settings.muon_momentum, settings.muon_weight_decay)
            )

    def update(self, step: int) -> float:
        """Spend the gradients and return their norm. If it is not finite, nothing moves."""
        reached = [p for p in self.parameters.values() if p.grad is not None]
        norm = nn.utils.get_total_norm([p.grad for p in reached if p.grad is not None])
        if math.isfinite(size := norm.item()):
            if self.settings.clip is not None and size > self.settings.clip:
                nn.utils.clip_grads_with_norm_(reached, self.settings.clip, norm)
            for part in self._parts:
                part.param_groups[0]["lr"] = part.defaults["lr"] * self.settings.factor(step)
                part.step()
        for parameter in reached:
            parameter.grad = None
        return size

    def state(self) -> dict[str, Tensor]:
        """The moments, keyed `parameter/moment`."""
        return {
            f"{name}/{moment}": value
            for part in self._parts
            for name, parameter in self.parameters.items()
            for moment, value in part.state.get(parameter, {}).items()
        }

    def load_state(self, state: dict[str, Tensor]) -> None:
        """Take back what `state` gave. A parameter that has changed optimiser starts afresh."""
        saved: dict[int, dict[str, Tensor]] = defaultdict(dict)
        for key, value in state.items():
            name, moment = key.rsplit("/", 1)
            # An earlier release's idle parameter was empty, and so were its moments.
            if name in self.parameters and value.numel():
                saved[id(self.parameters[name])][moment] = value
        for part in self._parts:
            moments = {
                index: saved[id(parameter)]
                for index, parameter in enumerate(part.param_groups[0]["params"])
                if ("momentum" if isinstance(part, Muon) else "exp_avg") in saved[id(parameter)]
            }
            part.load_state_dict(part.state_dict() | {"state": moments})


class Muon(torch.optim.Optimizer):
    """Nesterov momentum whose update is orthogonalised (Jordan et al., "Muon", 2024).

    It is the update of `torch.optim.Muon(adjust_lr_fn="match_rms_adamw")`, which takes matrices
    only, one at a time. Here a convolution's weight counts as an (outputs, rest) matrix, and
    matrices of one shape are orthogonalised together.
    """

    def __init__(
        self, weights: list[nn.Parameter], lr: float, momentum: float, weight_decay: float
    ) -> None:
        if any(weight.ndim < 2 for weight in weights):
            raise ValueError("Muon takes weights with two axes or more: leave the others to Adam")
        super().__init__(weights, {"lr": lr, "momentum": momentum, "weight_decay": weight_decay})

    @torch.no_grad()
    def step(self, closure: Any = None) -> None:  # type: ignore[override]
        (group,) = self.param_groups
        by_shape = defaultdict(list)
        for weight in group["params"]:
            if weight.grad is not None:
                by_shape[weight.shape].append(weight)
                if not self.state[weight]:
                    self.state[weight]["momentum"] = torch.zeros_like(weight)
        for shape, weights in by_shape.items():
            ahead = []
            for weight in weights:
                momentum = self.state[weight]["momentum"].lerp_(weight.grad, 1 - group["momentum"])
                ahead.append(weight.grad.lerp(momentum, group["momentum"]))
            updates = _orthogonalise(torch.stack(ahead).flatten(2))
            rate = group["lr"] * 0.2 * math.sqrt(max(updates.shape[1:]))
            for weight, update in zip(weights, updates, strict=True):
                if group["weight_decay"]:
                    weight.mul_(1 - group["lr"] * group["weight_decay"])
                weight.add_(update.reshape(shape), alpha=-rate)


def _orthogonalise(matrices: Tensor) -> Tensor:
    """Bring the singular values of a stack of matrices near 1, by five Newton-Schulz steps."""
    if matrices.shape[1] > matrices.shape[2]:
        return _orthogonalise(matrices.mT).mT
    x = matrices / torch.linalg.matrix_norm(matrices, keepdim=True).clamp(min=1e-12)
    for _ in range(5):
        gram = x @ x.mT
        polynomial = torch.baddbmm(gram, gram, gram, beta=-4.7750, alpha=2.0315)
        x = torch.baddbmm(x, polynomial, x, beta=3.4445)
    return x
