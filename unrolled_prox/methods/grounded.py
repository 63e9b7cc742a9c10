"""A view as light above its ground, on a periodic grid, for the methods that add photons."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..functions.fidelity import valid_mean
from ..imaging.forward import ForwardModel, ramped
from ..imaging.view import View
from ..noise.floor import ground
from ..operators.bands import per_item
from ..operators.differences import Gradient
from ..operators.grid import Grid


class Grounded(NamedTuple):
    """Arrays on the model's grid. Past an open border they go smoothly round.

    Attributes:
        data: The view, with its holes filled from their surroundings.
        ground: The scene's smooth lower envelope.
        seen: Where the grid's pixels were observed.
        model: The forward model.
    """

    data: Tensor
    ground: Tensor
    seen: Tensor
    model: ForwardModel

    @classmethod
    def of(cls, view: View) -> "Grounded":
        values, valid, _, noise, instrument, *_ = view
        model = instrument.model(values)
        whole = values if valid is None else filled(values, valid)
        data = ramped(noise.law.signal(whole), model.grid.shape)
        sigma = per_item(valid_mean(noise.variance(whole).log(), valid).exp().sqrt(), data)
        lowest = ground(data, valid, model.blur, sigma, model.window)
        lowest = ramped(lowest, [*lowest.shape[2:-2], *model.grid.shape[-2:]])
        seen = model.padded(torch.ones_like(values, dtype=torch.bool) if valid is None else valid)
        return cls(data, lowest, seen, model)


def zero_floor(view: View) -> View:
    """Return the view with a floor of zero, unless it has another."""
    zeros = view.values.new_zeros(view.values.shape[0])
    return view._replace(least=zeros) if view.least is None else view


def filled(values: Tensor, valid: Tensor) -> Tensor:
    """Fill holes with a mean of the valid pixels nearby, and the depths of wide ones with all."""
    grid, mean = Grid.of(values), per_item(valid_mean(values, valid), values)
    smoothing = (1 + Gradient().gram(grid)) ** -2
    total, weight = (
        grid.array(grid.spectrum(array) * smoothing)
        for array in ((values - mean) * valid, valid.to(values.dtype))
    )
    return torch.where(valid, values, mean + total / (weight.abs() + 1e-3))
