"""Several operators on one unknown."""

import math
from collections.abc import Sequence
from typing import Any, cast

import torch
from torch import Tensor, nn

from .._checks import require
from .._tensors import as_tensor
from .base import Operator
from .linear_map import as_operator


class Stack(Operator):
    """Lx = (L₁x, L₂x, ...), as one real `(batch, 1, value)` tensor. `join` lays out data that way.

    Args:
        operators: Each an `Operator` or a deepinv physics.
        shape: The `(channel, *spatial)` of x. By default, that of a `LinearMap` among them.
    """

    def __init__(self, *operators: Any, shape: Sequence[int] | None = None) -> None:
        super().__init__()
        members = [as_operator(operator) for operator in operators]
        require(len(members) > 0, "a Stack needs at least one operator")
        require(
            len({member.takes_complex for member in members}) == 1,
            "some of the operators take a complex x, and some a real one",
        )
        self.members = cast(Sequence[Operator], nn.ModuleList(members))
        self.takes_complex = members[0].takes_complex
        shapes = [shape, *(getattr(member, "shape", None) for member in members)]
        require(any(shapes), "pass shape=(channel, *spatial) of x to Stack")
        self.shape = tuple(next(filter(None, shapes)))
        self._forms: list[tuple[tuple[int, ...], bool]] = []

    def forward(self, x: Tensor) -> Tensor:
        return self.join(*[member(x) for member in self.members])

    def adjoint(self, y: Tensor) -> Tensor:
        forms = self._forms or self._found_forms(y)
        sizes = [math.prod(shape) * (1 + is_complex) for shape, is_complex in forms]
        require(
            y.shape[1:] == (1, sum(sizes)),
            f"a Stack gives (batch, 1, {sum(sizes)}), not {tuple(y.shape)}; see its join",
        )
        total = None
        for member, part, (shape, is_complex) in zip(
            self.members, y[:, 0].split(sizes, 1), forms, strict=True
        ):
            part = torch.complex(*part.chunk(2, 1)) if is_complex else part
            back = member.adjoint(part.reshape(-1, *shape))
            total = back if total is None else total + back
        return cast(Tensor, total)

    def join(self, *observed: Any) -> Tensor:
        """Return one `(batch, ...)` array for each operator as the one tensor that it gives."""
        require(
            len(observed) == len(self.members),
            f"there are {len(observed)} observations for {len(self.members)} operators",
        )
        rows = [as_tensor(each).flatten(1) for each in observed]
        rows = [torch.cat([row.real, row.imag], 1) if row.is_complex() else row for row in rows]
        return torch.cat(rows, 1)[:, None]

    @torch.no_grad()
    def _found_forms(self, y: Tensor) -> list[tuple[tuple[int, ...], bool]]:
        channels, *spatial = self.shape
        x = y.new_zeros(y.shape[0], channels * (1 + self.takes_complex), *spatial)
        values = [member(x) for member in self.members]
        self._forms = [(tuple(each.shape[1:]), each.is_complex()) for each in values]
        return self._forms
