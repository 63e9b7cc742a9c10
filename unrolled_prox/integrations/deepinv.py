"""The solvers as deepinv's models, and its physics as an operator."""

from collections.abc import Sequence
from typing import Any, cast

import torch
from torch import Tensor, nn

from .._checks import require
from ..functions.base import Function, Term
from ..learning.unrolled import Unrolled
from ..noise.laws import Gaussian, Laplace, Noise, Poisson
from ..operators.bands import inner
from ..operators.base import Operator
from ..restoration.restore import restore
from ..solvers.base import Solver
from ..solvers.driver import solve
from ..solvers.problem import Form, Problem

try:
    from deepinv import models
    from deepinv import physics as forward_models
except ImportError as error:
    raise ImportError("this needs deepinv: pip install deepinv") from error

_ADJOINT_TOLERANCE = 0.01


class PhysicsOperator(Operator):
    """A deepinv `LinearPhysics`, of real images. Its measurements may have any shape.

    It declares no structure, so the solvers invert it by conjugate gradients. On first use its
    `A_adjoint` is checked, since a solver would go to a wrong point with an approximate one.
    """

    runs_foreign_code = True

    def __init__(self, physics: forward_models.LinearPhysics) -> None:
        super().__init__()
        if not isinstance(physics, forward_models.LinearPhysics):
            raise TypeError(f"expected a deepinv LinearPhysics, not {type(physics).__name__}")
        self.physics, self._is_checked = physics, False

    def forward(self, x: Tensor) -> Tensor:
        return self.physics.A(x)

    def adjoint(self, y: Tensor) -> Tensor:
        if not self._is_checked:
            self._check_adjoint(y)
            self._is_checked = True
        return self.physics.A_adjoint(y)

    @torch.no_grad()
    def _check_adjoint(self, like: Tensor) -> None:
        y = torch.randn(like.shape, generator=torch.Generator().manual_seed(0)).to(like)
        x = self.physics.A_adjoint(y)
        energy = inner(x, x)
        require(
            (inner(self.physics.A(x), y) - energy).abs() <= _ADJOINT_TOLERANCE * energy,
            f"the A_adjoint of this {type(self.physics).__name__} is not the adjoint of its A;"
            " use LinearPhysics(A=physics.A, img_size=...), which derives the true one",
        )


class Reconstructor(models.Reconstructor):
    """Minimises the data term of a linear physics plus these penalties: `model(y, physics)`.

    Args:
        penalties: The other terms of the `Problem`, such as `TotalVariation(10)`.
        method: A solver, `PPXAPlus()` by default, or an unrolled one, which deepinv can train.
        noise: The noise model. By default it is read from the physics.
        form: The problem's form.
        options: Those of `solve`, such as `iterations` and `tol`.
    """

    def __init__(
        self,
        *penalties: Term | Function,
        method: Solver | Unrolled | None = None,
        noise: Noise | None = None,
        form: Form = "analysis",
        **options: Any,
    ) -> None:
        super().__init__()
        require(len(penalties) > 0, "give at least one penalty, such as TotalVariation(10)")
        require(
            not (options and isinstance(method, Unrolled)),
            f"{', '.join(options)}: for solvers only; a network has a fixed number of layers",
        )
        self.penalties = cast(Sequence[Term | Function], nn.ModuleList(penalties))
        self.method, self.noise, self.form, self.options = method, noise, form, options
        levels = {} if noise is None else vars(noise)
        self.levels = nn.ParameterDict(
            {name: level for name, level in levels.items() if isinstance(level, nn.Parameter)}
        )

    def forward(self, y: Tensor, physics: forward_models.LinearPhysics, **_: Any) -> Tensor:
        operator = PhysicsOperator(physics)
        if not isinstance(y, Tensor):
            raise TypeError(f"y must be one tensor, not a {type(y).__name__} of stacked physics")
        data = (self.noise or _noise_of(physics.noise_model)).fidelity(y) @ operator
        problem = Problem(data, *self.penalties, form=self.form)
        if isinstance(self.method, Unrolled):
            return self.method(problem)
        return solve(problem, self.method, **self.options).x


class Denoiser(models.Denoiser):
    """`restore` for Gaussian noise: `denoiser(x, sigma)`. Three channels are taken for RGB.

    Args:
        method: As in `restore`. A `Model` becomes a submodule, which deepinv can train.
        options: The others of `restore`, such as `strength` and `boundary`.
    """

    def __init__(self, method: Any = "auto", **options: Any) -> None:
        super().__init__()
        self.method, self.options = method, options

    def forward(self, x: Tensor, sigma: float | Tensor, **_: Any) -> Tensor:
        is_colour = x.shape[1] == 3
        levels = torch.as_tensor(sigma, dtype=x.dtype, device=x.device).flatten()
        require(len(levels) in (1, len(x)), "sigma must be a number, or one for each batch item")
        levels = levels.expand(len(x)).repeat_interleave(1 if is_colour else x.shape[1])
        options: dict[str, Any] = {"spacing": [1.0] * (x.ndim - 2)} | self.options
        restored = restore(
            x if is_colour else x.flatten(0, 1),
            noise=Gaussian(levels),
            method=self.method,
            channel_axis=1 if is_colour else None,
            **options,
        )
        return restored.reshape(x.shape)


def _noise_of(model: Any) -> Noise:
    kind = type(model)
    if kind is forward_models.GaussianNoise:
        return Gaussian(model.sigma.flatten())
    if kind is forward_models.LaplaceNoise:
        return Laplace(model.b.flatten())
    if kind is forward_models.PoissonNoise and model.normalize:
        return Poisson(model.gain.flatten())
    if kind is forward_models.PoissonGaussianNoise:
        return Poisson(model.gain.flatten(), read_noise=model.sigma.flatten())
    raise ValueError(
        f"cannot make a data term of this physics' {kind.__name__}; pass noise=, such as"
        " Gaussian(0.01), to the Reconstructor"
    )
