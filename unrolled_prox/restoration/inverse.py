"""`restore` for any linear operator, whose values need not be an image."""

import logging
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn

from .._checks import require, require_positive, unchecked
from .._tensors import as_tensor, has_values, on_device, store
from ..imaging.system import System, gains_of, unknown_like
from ..learning.unrolled import Unrolled
from ..methods.equivalent import Equivalent, equivalent
from ..methods.learned import Learned
from ..methods.model import Model
from ..methods.names import networks_for
from ..methods.noise_of_operator import estimated_sigma
from ..methods.rule import Rule
from ..noise.laws import Gaussian, Noise, levels_of, with_levels
from ..operators.bands import inner, item_sum, per_item
from ..operators.linear_map import as_operator, is_operator
from ..operators.stack import Stack
from ..operators.varying_blur import VaryingBlur
from ..solvers.base import Solver
from ..solvers.driver import solve
from . import options
from .check import Check
from .findings import Finding

logger = logging.getLogger("unrolled_prox")

# Gaps in the data fill slowly, where a blur alone takes eight.
_ITERATIONS = 20
_METHODS = ("auto", "learned", "classical", "fitted", "linear")
_OPTIONS = {"noise", "method", "strength", "mask", "variance", "device", "floor", "progress"}
_OPTIONS |= {"iterations", "tol", "callback", "observed", "psf"}


def is_inverse(psf: Any) -> bool:
    """Say whether what was given as the PSF is an operator that does not give an image."""
    return is_operator(psf) and not isinstance(psf, VaryingBlur)


class Inverse(nn.Module):
    """The decisions for data through one operator, and the computation, which reads no value.

    Args:
        observed: As in `restore`.
        operator: Likewise, an `Operator` or a deepinv physics.
        given: All of `restore`'s options.
        defaults: Theirs, which most must keep.
    """

    mask: Tensor | None
    variance: Tensor | None

    def __init__(
        self, observed: Any, operator: Any, given: dict[str, Any], defaults: dict[str, Any]
    ) -> None:
        super().__init__()
        changed = [k for k in defaults if k not in _OPTIONS and given[k] is not defaults[k]]
        changed = [
            k for k in changed if not isinstance(given[k], str | int) or given[k] != defaults[k]
        ]
        require(not changed, f"{', '.join(changed)}: not with an operator; make it part of that")
        require_positive("strength", given["strength"])
        self.operator, self.strength = as_operator(operator), given["strength"]
        self.floor = None if given["floor"] in ("auto", None) else float(given["floor"])
        self.iterations, self.tol = given["iterations"], given["tol"]
        y = self.read(observed)
        device = options.read_device(given["device"], y.device)
        y = on_device("observed", y, device)
        self.operator, like = unknown_like(self.operator, y)
        self.data_shape, self.shape = tuple(y.shape[1:]), tuple(like.shape[1:])
        noise, variance = _own_noise(operator, given["noise"]), given["variance"]
        require(variance is None or isinstance(noise, str), "give a noise or a variance, not both")
        if isinstance(noise, list | tuple) and isinstance(self.operator, Stack):
            noise, variance = "auto", _variances(self.operator, observed, noise)
        for name, array in (("mask", given["mask"]), ("variance", variance)):
            store(self, name, None if array is None else self._spread(name, array, y))
        self.origin = "given" if variance is None else "given for each value"
        if isinstance(noise, str) and variance is None:
            require(noise in ("auto", "gaussian"), f"give the level of {noise} noise")
            valid = gains_of(y, Gaussian(1.0), self.mask)[0] > 0
            noise, self.origin = (
                Gaussian(estimated_sigma(self.operator, y, valid, like)),
                "estimated",
            )
        if not isinstance(noise, Noise | str):
            raise TypeError(f"noise is {noise!r}; use a model such as Gaussian(sigma)")
        self.law = Gaussian(1.0) if isinstance(noise, str) else noise
        for name, level in levels_of(self.law).items():
            store(self, f"noise_{name}", level)
        self._choose(options.read_method(given["method"], device), like)

    def read(self, observed: Any) -> Tensor:
        """Return the user's data as a floating-point tensor."""
        if isinstance(observed, list | tuple) and isinstance(self.operator, Stack):
            observed = self.operator.join(*observed)
        y = as_tensor(observed)
        return y if y.is_complex() or y.dtype == torch.float64 else y.float()

    def forward(self, y: Tensor, callback: Callable[[int, Tensor], Any] | None = None) -> Tensor:
        """Return x, `(batch, channel, *spatial)`."""
        require(
            tuple(y.shape[1:]) == self.data_shape,
            f"this is planned for (batch, *{self.data_shape}), not {tuple(y.shape)}",
        )
        with unchecked():
            is_corrected = isinstance(self.method, Model) and self.method.config["corrected"]
            # A correction is no penalty, and follows only the noise that it is told of.
            louder, strength = (self.strength, 1) if is_corrected else (1, self.strength)
            law = self._law().amplified(louder)
            variance = None if self.variance is None else self.variance * louder
            like = y.real.new_zeros(y.shape[0], *self.shape)
            described = equivalent(System.of_data(self.operator, y, law, like, self.mask, variance))

            def finished(x: Tensor) -> Tensor:
                x = described.in_data_units(x)
                return self.operator.as_unknown(
                    x if self.floor is None else x.clamp_min(self.floor)
                )

            report = callback and (lambda count, x: callback(count, finished(x)))
            return finished(self._estimate(described, strength, report))

    def check(self, y: Tensor, x: Tensor) -> Check:
        """Return how well x explains y. Its light is its prediction's share along the data."""
        gains, signal = gains_of(y, self._law(), self.mask, self.variance)
        data, predicted = gains * signal, gains * self.operator(x)
        count = item_sum(gains.expand(y.shape) > 0).sum() * (1 + y.is_complex())
        squares = inner(data - predicted, data - predicted).sum() / count.clamp_min(1)
        energy = inner(predicted, predicted).sum()
        light = (energy + count) / (inner(data, predicted).sum() + count)
        return Check(*torch.stack([squares.sqrt(), light]).tolist())

    def finding(self) -> Finding:
        """Return what was decided; of the noise, the first item's."""
        levels = {
            k: float(as_tensor(v).detach().flatten()[0]) for k, v in levels_of(self.law).items()
        }
        noise, parts = with_levels(self.law, levels), ((self.label, 1.0),)
        if self.variance is not None:
            noise = Gaussian(float(self.variance.nanmedian().sqrt()))
        return Finding(
            "", noise, self.origin, None, self.floor, 0, 0, 0, self.label, self.reason, parts
        )

    def announced(self) -> Self:
        """Log the decisions."""
        for line in self.finding().lines() if logger.isEnabledFor(logging.INFO) else []:
            logger.info("%s", line)
        return self

    def restored(self, observed: Any, device: Any, callback: Any) -> Any:
        """Return the checked result, as the kind of array that the data is."""
        y = self.read(observed)
        moved = on_device("observed", y, options.read_device(device, y.device))
        first = observed[0] if isinstance(observed, list | tuple) else observed
        with torch.set_grad_enabled(torch.is_grad_enabled() and isinstance(first, Tensor)):
            x = self(moved, callback)
        require(
            x.isfinite(), "the solver reached NaN or infinity; check the operator, or use float64"
        )
        if has_values(x):
            with torch.no_grad():
                self.check(moved, x).announce()
        return x.to(y.device) if isinstance(first, Tensor) else x.cpu().numpy()

    def _choose(self, method: Any, like: Tensor) -> None:
        sets_stopping, is_picture = (self.iterations, self.tol) != (None, None), like.ndim == 4
        self.reason, self.rule = "it was asked for", None
        if method == "auto":
            method = "learned" if is_picture and not sets_stopping else "fitted"
            self.reason = "the unknown is a picture" if method == "learned" else "no model suits it"
        is_named = isinstance(method, str)
        require(not is_named or method in _METHODS, f"with an operator, use one of {_METHODS}")
        self.label = method if is_named else "given"
        if method == "learned":
            require(is_picture, f"the learned model is for 2-D images, not {like.ndim - 2}-D")
            method = networks_for([Learned(is_deep=True)], None, like.device).deep
        self.method = None if isinstance(method, str) else method
        require(
            not sets_stopping or not (isinstance(method, Model | Unrolled) or method == "linear"),
            "iterations and tol are for solvers; a network has a fixed number of layers",
        )
        if not isinstance(method, Model) and method != "linear":
            form: Any = getattr(getattr(method, "solver", method), "form", "analysis")
            self.rule = Rule(form).to(like.device)

    def _estimate(self, described: Equivalent, strength: float, report: Any) -> Tensor:
        if isinstance(self.method, Model):
            return self.method.estimate(described, strength)
        if self.rule is None:
            return described.start
        problem, start = self.rule(described, strength)
        if isinstance(self.method, Unrolled):
            return self.method(problem, start)
        assert self.method is None or isinstance(self.method, Solver)
        count = self.iterations or (_ITERATIONS if self.tol is None else None)
        return solve(
            problem, self.method, start=start, iterations=count, tol=self.tol, callback=report
        ).x

    def _law(self) -> Noise:
        levels = {name: getattr(self, f"noise_{name}") for name in levels_of(self.law)}
        return with_levels(self.law, levels)

    def _spread(self, name: str, array: Any, y: Tensor) -> Tensor:
        array = self.read(array).detach().to(y.device, y.real.dtype, copy=True)
        pairs = zip(reversed(array.shape), reversed(y.shape), strict=False)
        require(
            array.ndim <= y.ndim and all(m in (1, n) for m, n in pairs),
            f"the {name} has shape {tuple(array.shape)}, which does not fit the observation's"
            f" {tuple(y.shape)}",
        )
        return array


def _own_noise(operator: Any, noise: Any) -> Any:
    """A deepinv physics may know its Gaussian noise."""
    model = getattr(operator, "noise_model", None)
    if isinstance(noise, str) and type(model).__name__ == "GaussianNoise":
        sigma = model.sigma.detach().flatten()  # type: ignore[union-attr]
        return Gaussian(sigma) if bool((sigma > 0).all()) else noise
    return noise


def _variances(stack: Stack, observed: Any, noises: Any) -> Tensor:
    """Return a stack's variances: for each operator, that of its law at its data's mean."""
    require(
        isinstance(observed, list | tuple) and len(noises) == len(observed),
        "with a list of noises, give a list of as many observations",
    )
    parts = [1.0 * as_tensor(each) for each in observed]
    variances = [
        per_item(law.variance(y.real.flatten(1).nanmean(1)), y).expand(y.shape)
        for y, law in zip(parts, noises, strict=True)
    ]
    return stack.join(
        *[v * (1 + 1j) if y.is_complex() else v for v, y in zip(variances, parts, strict=True)]
    )
