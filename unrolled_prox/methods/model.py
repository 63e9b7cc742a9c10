"""A trainable restorer: the default problem, solved by an unrolled network."""

import os
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any, cast

import torch
from torch import Tensor, nn

from .._checks import require, require_count
from .._tensors import as_real
from ..functions.base import Term
from ..functions.box import Box
from ..functions.fidelity import broadcast_mask
from ..imaging.forward import Boundary, Instrument
from ..imaging.system import System, unknown_like
from ..imaging.view import View, is_one_mask
from ..learning.corrections import CorrectedThresholds
from ..learning.thresholds import Context
from ..learning.unrolled import MOST_LAYERS, Unrolled
from ..learning.weights import load_weights, save_weights
from ..noise.laws import Gaussian, Noise
from ..noise.opponent import from_opponent
from ..operators.bands import per_item
from ..operators.base import Identity
from ..operators.grid import Grid
from ..operators.linear_map import as_operator, is_operator
from ..solvers.driver import Backprop
from ..solvers.names import SOLVERS, solver_named
from ..solvers.problem import Problem
from .calibrated_rule import CalibratedRule, each_channel
from .context import detailed_context, feature_count, guide_maps
from .equivalent import Equivalent, equivalent
from .normalised import FEATURES, Normalised, normalise
from .reweighting import ROUND, Reweighting
from .rule import Rule
from .white_noise import as_white

SHIPPED = Path(__file__).with_name("learned.safetensors")
OPERATORS = "operators"
CALIBRATED = "calibrated"


class Model(nn.Module):
    """An unrolled solver on the default problem, for any size, PSF and units.

    Untrained, it is `layers` iterations of a classical solver. Pass it to `restore` as `method`.

    Args:
        solver: `"ppxa+"`, `"douglas-rachford"` or `"msist"`. Or `"calibrated"`, for the rule for
            skies and stacks, which serves any number of axes.
        layers: The number of iterations; for the calibrated rule, of rounds of three.
        tied: As in `unroll`.
        freeze: As in `unroll`.
        adaptive: As in `unroll`.
        smooth: As in `unroll`.
        conditioned: Whether the learned numbers also depend on the noise and the blur. This pays
            when one model must serve many of them.
        adapt_every: With a PSF, the adaptive network runs in the first layer and then only once
            in this many, and its factors stay in between. Denoising runs it in every layer.
        denoising_layers: The layers, counted from 0, that run only when there is no PSF.
        corrected: Whether the adaptive network also adds a correction to the image, in a term
            that keeps it above the floor. Such a model reads the noise's spectrum, and restores a
            picture's three colours together. It needs PPXA+, `adaptive`, `smooth` and
            `conditioned`.
        as_operator: Whether it takes a PSF and a mask as one operator, as it does any other. That
            is slower, and far better where much is missing.
        filled: Whether the pixels that were not observed are filled in once, by a linear filter,
            and then count as data. Under a mask or open borders, that keeps the steps of
            Douglas-Rachford and MSIST what they are without: exact, and several times as quick.
        denoiser: Whether a corrected model has a second adaptive network, for data with no PSF.
        dimensions: The number of spatial axes.
        gradient: As in `unroll`. It is not saved.
    """

    def __init__(
        self,
        solver: str = "ppxa+",
        layers: int = 8,
        *,
        tied: bool | Collection[str] = False,
        freeze: Collection[str] = (),
        adaptive: bool | Sequence[int] = False,
        smooth: bool = False,
        conditioned: bool = False,
        adapt_every: int = 1,
        denoising_layers: Collection[int] = (),
        corrected: bool = False,
        dimensions: int = 2,
        gradient: Backprop | None = None,
        as_operator: bool = False,
        filled: bool = False,
        denoiser: bool = False,
    ) -> None:
        super().__init__()
        require(dimensions in (1, 2, 3), f"dimensions must be 1, 2 or 3, not {dimensions!r}")
        require_count("adapt_every", adapt_every)
        require_count("layers", layers, maximum=MOST_LAYERS)
        require(
            set(denoising_layers) <= set(range(1, layers)),
            f"denoising_layers must be from 1 to {layers - 1}, not {denoising_layers!r}",
        )
        require(
            not corrected or (solver == "ppxa+" and bool(adaptive) and smooth and conditioned),
            'a corrected model needs solver="ppxa+", with adaptive, smooth and conditioned',
        )
        require(corrected or not denoiser, "only a corrected model has a denoiser")
        require(not filled or solver != "ppxa+", "PPXA+ takes a mask exactly; leave filled out")
        self.config: dict[str, Any] = {
            "solver": solver,
            "layers": layers,
            "tied": tied if isinstance(tied, bool | str) else list(tied),
            "freeze": freeze if isinstance(freeze, str) else list(freeze),
            "adaptive": adaptive if isinstance(adaptive, bool) else list(adaptive),
            "smooth": smooth,
            "conditioned": conditioned,
            "adapt_every": adapt_every,
            "denoising_layers": list(denoising_layers),
            "corrected": corrected,
            "dimensions": dimensions,
            "as_operator": as_operator,
            "filled": filled,
            "denoiser": denoiser,
        }
        if solver == CALIBRATED:
            require(
                not (adaptive or smooth or conditioned or denoising_layers),
                "the calibrated rule learns only numbers: leave out adaptive, smooth, conditioned"
                " and denoising_layers",
            )
        step = Reweighting(ROUND * layers) if solver == CALIBRATED else solver_named(solver)
        self.rule: Any = CalibratedRule() if solver == CALIBRATED else Rule(step.form)
        self.network = Unrolled(
            step,
            layers,
            tied=tied,
            adaptive=adaptive,
            smooth=smooth,
            gradient=gradient,
            features=feature_count(dimensions) if corrected else len(FEATURES) * conditioned,
            planes=(3 if dimensions == 2 else 1) if corrected else None,
        ).freeze(*([freeze] if isinstance(freeze, str) else freeze))
        with torch.no_grad():  # One small problem gives the parameters their shapes.
            self(torch.zeros(1, 1, *[8] * dimensions), None, Gaussian(1.0))
        if denoiser:
            cast(CorrectedThresholds, self.network.thresholds).add_denoiser()

    def forward(
        self,
        observed: Tensor,
        psf: Any,
        noise: Noise,
        *,
        mask: Tensor | None = None,
        boundary: Boundary = "periodic",
    ) -> Tensor:
        """Restore a `(batch, channel, *spatial)` tensor, for a PSF of any scale or None.

        A corrected model takes three channels of a 2-D picture for red, green and blue. With an
        operator in place of the PSF, `observed` is what that returns, and the result what it takes.
        """
        if self.config["solver"] == CALIBRATED:
            require(not is_operator(psf), "the calibrated rule takes a PSF; use restore for others")
            psf = _of_unit_sum(psf, observed)
            views = each_channel(observed, psf, noise, mask, boundary)
            return torch.cat([self.rule.restored(view, self.network) for view in views], 1)
        normalised = self._normalise(observed, psf, noise, mask, boundary)
        x = normalised.in_data_units(self.estimate(normalised))
        if is_operator(psf):
            return as_operator(psf).as_unknown(x)
        if self._joins_unlike_colours(observed, mask):
            return torch.cat(x.chunk(3), 1)
        x = x.reshape(observed.shape)
        return x if normalised.planes == 1 else torch.stack(from_opponent(x.unbind(1)), 1)

    def estimate(self, observation: Normalised, strength: float = 1.0) -> Tensor:
        """Return the estimate on the observation's grid, in its units."""
        return self.network(*self._arguments(observation, strength))

    def threshold_maps(
        self, observed: Tensor, psf: Tensor | None, noise: Noise
    ) -> list[list[list[Tensor]]]:
        """Return each coefficient's threshold in data units, by layer, penalty and level.

        The penalties are the dual tree's and then, for PPXA+, the total variation's.
        """
        normalised = self._normalise(observed, psf, noise, None, "periodic")
        maps = self.network.threshold_maps(*self._arguments(normalised, 1.0))
        return [
            [[array * per_item(normalised.contrast, array) for array in levels] for levels in layer]
            for layer in maps
        ]

    def learned_factors(
        self, observed: Tensor, psf: Tensor | None, noise: Noise
    ) -> dict[str, Tensor]:
        """Return what training has multiplied the solver's own numbers by, for this problem.

        Each entry is `(layer, item, count)`: `"step"` for each term, `"threshold"` for each
        subband, `"alpha"` for each of MSIST's subbands, and `"relaxation"` for the odds of λ.
        """
        normalised = self._normalise(observed, psf, noise, None, "periodic")
        _, start, context = self._arguments(normalised, 1.0)
        return self.network.factors(start, context)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the weights and the config to a safetensors file."""
        save_weights(path, self.state_dict(), self.config)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Model":
        """Read a model that `save` wrote."""
        tensors, config = load_weights(path)
        try:
            model = cls(**config)
            model.load_state_dict(tensors)
        except (TypeError, RuntimeError) as error:
            cause = " ".join(str(error).split())
            raise ValueError(f"the weights in {path} do not fit their config: {cause}") from error
        return model

    @classmethod
    def shipped(cls, name: str = "ppxa+") -> "Model":
        """Return a copy of a trained model: `"ppxa+"`, `"msist"` or `"douglas-rachford"`.

        The first is the one behind `restore(..., method="learned")`. For operators, mosaics and
        wide gaps that takes a deeper one, `"operators"`.
        """
        names = [*SOLVERS, OPERATORS, CALIBRATED]
        require(name in names, f"no model is called {name!r}; use one of {', '.join(names)}")
        return cls.load(SHIPPED if name == "ppxa+" else SHIPPED.with_stem(name))

    def _normalise(
        self,
        observed: Tensor,
        psf: Any,
        noise: Noise,
        mask: Tensor | None,
        boundary: Boundary,
    ) -> Normalised:
        if is_operator(psf):
            operator, like = unknown_like(as_operator(psf), observed)
            return equivalent(System.of_data(operator, observed, noise, like, mask))
        ndim, psf = Grid.of(observed).ndim, _of_unit_sum(psf, observed)
        if self._joins_unlike_colours(observed, mask):
            return as_white(View.of_each_colour(observed, psf, noise, mask, boundary))
        if self.config["corrected"] or self.config["as_operator"]:
            view = View.of_channels(observed, psf, noise, mask, boundary)
            return as_white(view, as_operator=self.config["as_operator"])
        return normalise(observed, Instrument.of(psf, ndim, boundary), noise, mask)

    def _joins_unlike_colours(self, observed: Tensor, mask: Tensor | None) -> bool:
        if observed.ndim != 4 or observed.shape[1] != 3:
            return False
        is_unlike = mask is not None and not is_one_mask(broadcast_mask(mask, observed))
        return self.config["as_operator"] or (self.config["corrected"] and is_unlike)

    def _arguments(
        self, normalised: Normalised, strength: float
    ) -> tuple[Problem, Tensor, Context]:
        require(self.config["solver"] != CALIBRATED, "this is for models of the fitted rule")
        require(
            normalised.grid.ndim == self.config["dimensions"],
            f"this model is for {self.config['dimensions']} spatial axes and the data has"
            f' {normalised.grid.ndim}; use method="classical"',
        )
        if self.config["filled"]:
            normalised = normalised.filled()
        problem, start = self.rule(normalised, strength)
        if self.config["corrected"]:
            _, frame, _ = problem.terms
            floor = Box() if normalised.floor is None else Box(normalised.floor)
            problem = Problem(*problem.terms, Term(floor, Identity(), 0.3 * frame.curvature))
            context = detailed_context(normalised)
        else:
            guide = guide_maps(normalised) if self.config["conditioned"] else None
            context = Context(normalised.features, guide)
        if isinstance(normalised, Equivalent):
            context = context._replace(as_image=normalised.as_image)
        if isinstance(normalised.blur, Identity):
            return problem, start, context._replace(is_denoising=True)
        every, skipped = self.config["adapt_every"], self.config["denoising_layers"]
        return problem, start, context._replace(adapt_every=every, skipped=skipped)


def _of_unit_sum(psf: Tensor | None, observed: Tensor) -> Tensor | None:
    if psf is None:
        return None
    psf = as_real("the PSF", psf)
    total = psf.sum(tuple(range(-min(psf.ndim, observed.ndim - 2), 0)), keepdim=True)
    require(~(total <= 0), "the PSF sums to zero or less, but a blur's sum is positive")
    return psf / total
