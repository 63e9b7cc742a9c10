"""The tensors and modules that a computation reads, besides the pixels."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..methods.model import Model
from ..methods.rule import Rule
from .plan import Plan
from .request import Request


class Tools(NamedTuple):
    """What `Restorer` holds, and `restore` gathers for each call.

    Attributes:
        psfs: As in `Request`.
        levels: Likewise.
        rule: The fitted rule, if a plan needs it.
        shipped: The learned model, likewise.
    """

    psfs: Tensor | None
    levels: dict[str, Tensor]
    rule: Rule | None
    shipped: Model | None

    @classmethod
    def of(cls, request: Request, plans: Sequence[Plan]) -> "Tools":
        """The modules are shared by all calls."""
        method, device = request.options.method, request.options.device
        used = {plane.method for plan in plans for plane in plan.planes}
        rule = shipped = None
        if used & {"fitted", "given"} and not isinstance(method, Model):
            rule = _rule(getattr(getattr(method, "solver", method), "form", "analysis"), device)
        if "learned" in used:
            shipped = _shipped(device)
        return cls(request.psfs, request.levels, rule, shipped)

    def joins_colours(self, request: Request, plan: Plan) -> bool:
        """Say whether a plan's method is a model that reads a picture's planes together."""
        model = self.shipped if plan.planes[0].method == "learned" else request.options.method
        return isinstance(model, Model) and model.config["corrected"]


# Made in a caller's inference mode, a module could never join a later gradient.
@functools.cache
@torch.inference_mode(False)
def _rule(form: Any, device: torch.device) -> Rule:
    return Rule(form).to(device)


@functools.cache
@torch.inference_mode(False)
def _shipped(device: torch.device) -> Model:
    return Model.shipped().requires_grad_(False).to(device)
