"""The default problem, and the rule that sets its weights from the noise and the blur."""

import json
from importlib import resources

import torch
from torch import Tensor, nn
from torch.nn import functional

from .._tensors import lasting
from ..frames.dual_tree import DualTree
from ..functions.base import Term
from ..functions.l1 import L1
from ..functions.total_variation import TotalVariation
from ..solvers.problem import Form, Problem
from .normalised import FEATURES, Normalised

LEVELS = 3
NUMBERS = (
    "start_weight",
    "data_curvature",
    "tv_weight",
    "tv_curvature",
    "frame_curvature",
    *(f"level{level}_weight" for level in range(1, LEVELS + 1)),
)


class Rule(nn.Module):
    """Makes the logarithm of each of the problem's `NUMBERS` linear in the observation's features.

    The features are logarithms too, so each number is a power law in σ/s, ‖psf‖² and the others.
    In analysis form the problem is data term + total variation + ℓ1 of the dual tree; in synthesis
    form, data term + ℓ1.

    Args:
        form: The problem's form. Its fitted `table` is read from `rule.json`.
    """

    def __init__(self, form: Form = "analysis") -> None:
        super().__init__()
        self.form = form
        fitted = json.loads(resources.files(__package__).joinpath("rule.json").read_text())[form]
        rows = [[fitted[name][key] for key in (*FEATURES, "constant")] for name in NUMBERS]
        with lasting():
            self.table = nn.Parameter(torch.tensor(rows, dtype=torch.float32), requires_grad=False)
        self.frame = DualTree(LEVELS)

    def forward(self, normalised: Normalised, strength: float = 1.0) -> tuple[Problem, Tensor]:
        """Return the problem, its penalties multiplied by `strength`, and an x to start from."""
        features = functional.pad(normalised.features, (0, 1), value=1.0)
        numbers = (self.table.to(features) * features[:, None]).sum(2).exp()
        start, data_curvature, tv_weight, tv_curvature, frame_curvature = numbers[:, :-LEVELS].T
        levels = [level.clone() for level in numbers[:, -LEVELS:].T[..., None]]  # See `Repeated`.
        terms = [
            Term(normalised.fidelity, normalised.blur, data_curvature / normalised.sigma**2),
            Term(L1(strength, levels), self.frame, frame_curvature * strength),
        ]
        if self.form == "analysis":
            variation = TotalVariation(tv_weight * strength, spacing=normalised.spacing)
            terms.append(Term(variation.function, variation.operator, tv_curvature * strength))
        return Problem(*terms, form=self.form), normalised.tikhonov(start * strength)
