"""The reproductions by name. Importing this module does not import torch.

Each is a module of this package, named with underscores for hyphens, that defines

    def reproduce(image: Path | None = None, *, tiny: bool = False) -> Report

`image` is the user's copy of a test image. `tiny` shrinks the sizes and counts, to run every line
of the reproduction in a moment; its figures mean nothing.
"""

import importlib
import os
from pathlib import Path
from typing import TYPE_CHECKING

from .._text import suggestion

if TYPE_CHECKING:
    from .report import Report

REPRODUCTIONS = {
    "msist-bounds": "Zhang and Kingsbury's Tables II and III: the subband bounds",
    "msist-signal": "Zhang and Kingsbury's Figure 1: how fast each bound converges on a signal",
    "msist-deblur": "Zhang and Kingsbury's Table IV and Figure 2: MSIST against SISTA and IST",
    "msist-volume": "Zhang and Kingsbury's Figure 4: MSIST on a simulated microscope stack",
    "non-tight": "Pustelnik, Pesquet and Chaux: tight against non-tight frames, and M+SFBF",
    "hybrid": "Pustelnik, Chaux and Pesquet: total variation plus wavelets, and accelerated PPXA",
    "douglas-rachford": "Combettes and Pesquet: Laplace and Poisson denoising with fitted priors",
    "poisson": "Dupé, Fadili and Starck: Poisson deconvolution against the baselines",
    "poisson-sky": "Dupé, Fadili and Starck's Table 1: a simulated field of stars and galaxies",
}


def reproduce(
    name: str, image: str | os.PathLike[str] | None = None, *, tiny: bool = False
) -> "Report":
    """Run one of the `REPRODUCTIONS`."""
    if name not in REPRODUCTIONS:
        raise ValueError(f"no reproduction is called {name!r}; {suggestion(name, REPRODUCTIONS)}")
    module = importlib.import_module(f"{__package__}.{name.replace('-', '_')}")
    return module.reproduce(None if image is None else Path(image), tiny=tiny)
