"""`fine_tune`: the shipped model, fitted to the user's images in one call."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import torch

from .._arrays import on_host
from .._atomic import open_checked, replacing
from .._checks import require
from .._config import load_config, to_mapping
from ..methods.model import OPERATORS, Model
from ..noise.laws import Noise, levels_of
from ..operators.linear_map import is_operator
from .config import TrainingConfig
from .degradations import NOISES
from .run import train

# The shipped model is for pictures. A volume starts from the classical solver, and so takes
# larger steps.
_FOR_VOLUMES = {
    "model": {
        "layers": 4,
        "adaptive": [16, 24],
        "smooth": True,
        "conditioned": True,
        "corrected": True,
        "dimensions": 3,
    },
    "optimisation": {"learning_rate": 5e-3, "muon_learning_rate": 5e-3, "clip": 0.5},
    "batch_size": 1,
}


def fine_tune(
    clean: Any = None,
    psf: Any = None,
    *,
    observed: Any = None,
    noise: Noise | None = None,
    output: str | os.PathLike[str],
    steps: int = 300,
    crop: int | tuple[int, ...] = 64,
    calibrated: bool = False,
    device: str | torch.device = "cpu",
    progress: bool = True,
) -> Model:
    """Fit the shipped model to your images, and return it. Call it again to resume.

    Args:
        clean: A folder of clean images, or any indexable dataset of them.
        psf: Their blur: an array, a file or a spec such as `"disk:3"`. None for no blur. Or
            any operator, whose values then have the `noise`.
        observed: Real observations: one for each clean image, or with no clean images, any number
            to learn from alone.
        noise: In the images' own units. It is estimated from `observed` by default. With no
            `noise`, `psf` or `observed`, the model goes on learning every kind of blur and noise.
        output: As in `train`. It also gets the config, with which `train` repeats the run.
        steps: The number of updates.
        crop: The side of a training crop. Three sides train a new model for volumes.
        calibrated: Whether to fit the calibrated rule, for skies or stacks, in place of those.
        device: Where to train.
        progress: Whether to show a progress bar.
    """
    config = to_mapping(load_config("fine-tune", TrainingConfig))
    crop = tuple(psf.shape[1:]) if is_operator(psf) and getattr(psf, "shape", None) else crop
    dimensions = 2 if isinstance(crop, int) else len(crop)
    if calibrated:
        require(not is_operator(psf), "the calibrated rule takes a PSF, and no other operator")
        config = to_mapping(load_config("fine-tune-calibrated", TrainingConfig))
        config["model"]["dimensions"] = dimensions
        config["data"]["validation_crop"] = (32, 96, 96) if dimensions == 3 else 256
    elif dimensions == 3:
        config |= _FOR_VOLUMES
    config["data"] |= {"crop": crop}
    config["optimisation"] = config["optimisation"] | {"steps": steps}
    operator, psf = (psf, None) if is_operator(psf) else (None, psf)
    if operator is not None and "weights" in config["model"]:
        config["model"]["weights"] = OPERATORS
    if calibrated or any(each is not None for each in (operator, psf, noise, observed)):
        config |= {"mixture": None, "degradation": _stated(noise, observed is not None)}
        config["degradation"]["psf"] = _named(psf, Path(output))
    sources = {"observed": observed, "operator": operator}
    return train(config, clean, **sources, output=output, device=device, progress=progress)


def _stated(noise: Noise | None, is_observed: bool) -> dict[str, Any]:
    """Return the noise as the keys of a `Degradation`."""
    if noise is None:
        require(is_observed, "give the noise to simulate, such as noise=Gaussian(5), or observed")
        return {"level": "auto"}
    names = [name for name, law in NOISES.items() if type(noise) is law]
    require(bool(names), f"noise is {noise!r}; use Gaussian, Poisson or Laplace with its level")
    levels = {name: float(level) for name, level in levels_of(noise).items()}
    require(not levels.pop("background", 0), "training takes no background; leave it in the scene")
    level = levels.pop(next(iter(levels)))
    return {"noise": names[0], "level": level, **levels, "units": "file", "boundary": "open"}


def _named(psf: Any, folder: Path) -> str | None:
    """Return the PSF as a config holds it. An array becomes a file in the run's folder."""
    if psf is None or isinstance(psf, str | os.PathLike):
        return None if psf is None else str(psf)
    path, values = folder / "psf.npy", on_host(psf)
    if path.exists():
        require(np.array_equal(np.load(path), values), f"{path} is another PSF: give a new output")
        return str(path)
    with replacing(path) as temporary, open_checked(temporary) as file:
        np.save(file, values)
    return str(path)
