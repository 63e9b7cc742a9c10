"""`train`: from a config to a trained model and a folder of results."""

import copy
import dataclasses
import logging
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import torch

from .._config import from_mapping, load_config, save_config, to_mapping
from ..io.files import write_image
from ..methods.model import Model
from . import processes
from .checkpoints import Snapshot
from .config import TrainingConfig
from .loop import BEST, LAST, fit
from .task import WHITE, Task

logger = logging.getLogger(__name__)

MODEL, CONFIG = "model.safetensors", "config.yaml"
_PREVIEW_ROWS = 4


def train(
    config: str | os.PathLike[str] | Mapping[str, Any],
    data: Any = None,
    *,
    output: str | os.PathLike[str],
    overrides: Iterable[str] = (),
    device: str | torch.device = "cpu",
    progress: bool = True,
) -> Model:
    """Train an unrolled solver, and return it with its best weights. Call it again to resume.

    Args:
        config: A YAML file, the same settings as a dictionary, or `"quick"` for a first run.
        data: A folder of clean images, or any indexable dataset of them such as torchvision's. By
            default, the config's.
        output: The folder for `model.safetensors`, the checkpoints and the logs.
        overrides: Changes to a config file, such as `"optimisation.steps=500"`.
        device: Where to train. Under `torchrun`, `"cuda"` is each process's own GPU.
        progress: Whether to show a progress bar.
    """
    is_folder = isinstance(data, str | os.PathLike)
    overrides = [overrides] if isinstance(overrides, str) else list(overrides)
    settings, folder = _settings(config, overrides, data if is_folder else None), Path(output)
    model = settings.model.build().to(processes.own_device(device))
    untrained = copy.deepcopy(model)
    task = Task(settings, model.config["dimensions"], None if is_folder else data)
    identity = _identity(settings, task)
    _check_unused(folder, config)
    _check_resumable(folder, identity, settings.optimisation.steps)
    is_first = processes.rank() == 0
    if is_first:
        save_config(folder / CONFIG, settings)
        learned = sum(p.numel() for p in model.parameters() if p.requires_grad)
        counts = learned, len(task.images), len(task.validation)
        logger.info("training %d numbers on %d images, validating on %d", *counts)
        blur, noise = settings.degradation.psf or "none", settings.degradation.noise
        logger.info("PSF: %s; %s noise at %s", blur, noise, settings.degradation.level)
    network = model.network.thresholds.network if settings.optimisation.muon_learning_rate else None
    try:
        run = fit(
            model,
            task.loss,
            folder,
            settings.optimisation,
            validate=task.score,
            muon=[p for p in network.parameters() if p.ndim > 2] if network else [],
            validate_every=settings.validate_every,
            checkpoint_every=settings.checkpoint_every,
            seed=settings.seed,
            description=identity,
            progress=progress,
            tensorboard=settings.tensorboard,
        )
    finally:  # An interrupted run leaves a usable model too.
        if (folder / BEST).exists():
            Snapshot.load(folder / BEST).load_into(model)
            if is_first:
                model.save(folder / MODEL)
    if is_first:
        _write_preview(folder / "preview.png", task, untrained, model)
        if run.skipped:
            logger.warning("%d steps were skipped: their gradient was not finite", run.skipped)
        scores = run.first_score, run.best_score, run.best_step
        logger.info("validation PSNR: %.2f dB at the start, %.2f dB at best (step %d)", *scores)
        logger.info("wrote %s", folder / MODEL)
    return model.eval()


def _settings(
    config: str | os.PathLike[str] | Mapping[str, Any], overrides: list[str], folder: Any
) -> TrainingConfig:
    if not isinstance(config, Mapping):
        settings = load_config(config, TrainingConfig, overrides)
    elif overrides:
        raise ValueError("overrides apply to a config file; change the dictionary itself")
    else:
        settings = from_mapping(config, TrainingConfig)
    if folder is None:
        return settings
    return dataclasses.replace(
        settings, data=dataclasses.replace(settings.data, folder=Path(folder))
    )


def _identity(settings: TrainingConfig, task: Task) -> dict[str, Any]:
    """What must stay the same for a checkpoint and its scores to belong to this run."""
    plain = to_mapping(settings)
    del plain["model"]["gradient"]
    identity = {f"{s}.{k}": v for s in ("model", "degradation") for k, v in plain[s].items()}
    return identity | {"seed": settings.seed, "set of images": task.fingerprint()}


def _check_unused(folder: Path, config: Any) -> None:
    """Only a run's own files may be replaced, and those come with a checkpoint."""
    if (folder / BEST).exists() or (folder / LAST).exists():
        return
    written = folder / CONFIG
    is_source = not isinstance(config, Mapping) and Path(config).resolve() == written.resolve()
    if is_source or (folder / MODEL).exists():
        path = written if is_source else folder / MODEL
        raise FileExistsError(f"{path} would be replaced: give a new output folder")


def _check_resumable(folder: Path, identity: dict[str, Any], steps: int) -> None:
    if not (folder / LAST).exists():
        return
    last = Snapshot.load(folder / LAST)
    # A key that a later release added is not in an older checkpoint.
    changed = [key for key, value in identity.items() if last.description.get(key, value) != value]
    if changed:
        raise ValueError(
            f"{folder} holds a run with another {changed[0]}: give a new output folder, or delete "
            "that one"
        )
    if processes.rank() == 0:
        done = last.progress.step
        ending = "raise optimisation.steps to go on" if done >= steps else "resuming"
        logger.info("%s has done %d of %d steps: %s", folder, done, steps, ending)


@torch.no_grad()
def _write_preview(path: Path, task: Task, untrained: Model, trained: Model) -> None:
    """One row per validation image: observed, restored before and after training, and clean."""
    rows = []
    for sample in task.validation[:_PREVIEW_ROWS]:
        estimates = (task.restored(model, sample).cpu() for model in (untrained, trained))
        planes = torch.cat([sample.observed, *estimates, sample.clean]).flatten(1, -3)
        framed = torch.nn.functional.pad(planes[:, planes.shape[1] // 2], [1] * 4, value=WHITE)
        rows.append(torch.cat(list(framed), 1))
    width = max(row.shape[1] for row in rows)
    sheet = torch.cat([torch.nn.functional.pad(row, [0, width - row.shape[1]]) for row in rows])
    write_image(path, sheet.clamp(0, WHITE).round().byte().numpy(), overwrite=True)
