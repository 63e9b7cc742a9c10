"""From what a user passes as `method` to a `Method`, and to the modules that it reads."""

import functools
from collections.abc import Iterable
from typing import Any

import torch
from torch import nn

from ..learning.unrolled import Unrolled
from ..solvers.ppxa_plus import PPXAPlus
from .auto import Auto, Classical
from .base import Method, Networks
from .calibrated import Calibrated
from .fitted import Fitted, needs_squares
from .layered import Layered
from .learned import Given
from .linear import Linear
from .model import CALIBRATED, OPERATORS, Model
from .richardson_lucy import Lucy
from .rule import Rule

METHODS: dict[str, Method] = {
    method.name: method
    for method in (Auto(), Classical(), Layered(), Calibrated(), Fitted(), Linear(), Lucy())
}


def method_for(given: str | nn.Module, sets_stopping: bool) -> Method:
    """Take one of the `METHODS`' names, a solver or a network."""
    if isinstance(given, str):
        return Classical() if given == Auto.name and sets_stopping else METHODS[given]
    config = given.config if isinstance(given, Model) else {}
    if config.get("solver") == CALIBRATED:
        return Calibrated(is_given=True)
    traits = (config.get(key, False) for key in ("corrected", "as_operator"))
    method = Given(type(given).__name__, *traits)
    # Step sizes of the user's own, and other solvers, are for the fitted rule's terms.
    suits_any_rule = type(given) is PPXAPlus and given.eta is None and given.form == "analysis"
    return Classical(method) if suits_any_rule else method


def takes_only_gaussian_noise(given: nn.Module | None) -> bool:
    """Say whether the user's solver or network does."""
    given = given.network if isinstance(given, Model) else given
    return needs_squares(given.solver if isinstance(given, Unrolled) else given)


def networks_for(
    methods: Iterable[Method], given: nn.Module | None, device: torch.device
) -> Networks:
    """Return the modules that these methods read. They are shared by all calls."""
    needed, rule = {name for method in methods for name in method.networks}, None
    if "rule" in needed and not isinstance(given, Model):
        rule = _rule(getattr(getattr(given, "solver", given), "form", "analysis"), device)
    shipped = _shipped("ppxa+", device) if "shipped" in needed else None
    deep = _shipped(OPERATORS, device) if "deep" in needed else None
    calibrated = _shipped(CALIBRATED, device) if CALIBRATED in needed else None
    return Networks(rule, shipped, given, deep, calibrated)


# Made in a caller's inference mode, a module could never join a later gradient.
@functools.cache
@torch.inference_mode(False)
def _rule(form: Any, device: torch.device) -> Rule:
    return Rule(form).to(device)


@functools.cache
@torch.inference_mode(False)
def _shipped(name: str, device: torch.device) -> Model:
    return Model.shipped(name).requires_grad_(False).to(device)
