"""`train`: from a config to a trained model and a folder of results."""

import copy
import dataclasses
import itertools
import logging
import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import torch
import yaml
from torch import Tensor, nn

from .._checks import require
from .._config import from_mapping, load_config, save_config, to_mapping
from ..io.files import write_image
from ..methods.model import Model
from . import processes
from .checkpoints import Snapshot
from .config import SHIPPED_NAME, TrainingConfig
from .datasets import WHITE
from .logs import COLUMNS
from .loop import BEST, LAST, fit
from .mixed_task import MixedTask
from .mixture import Mixture
from .operator_task import OperatorTask
from .simulated_task import SimulatedTask
from .task import Task

logger = logging.getLogger(__name__)

MODEL, CONFIG = "model.safetensors", "config.yaml"
_PREVIEW_ROWS = 4
AnyTask = Task | MixedTask | SimulatedTask
# Checkpoints of the first release do not name the architecture of the model that it shipped.
_FIRST_SHIPPED = {
    "layers": 5,
    "adaptive": [32, 48, 56],
    "smooth": True,
    "conditioned": True,
    "adapt_every": 2,
    "denoising_layers": [2, 3],
}


def train(
    config: str | os.PathLike[str] | Mapping[str, Any],
    data: Any = None,
    *,
    output: str | os.PathLike[str],
    observed: Any = None,
    operator: Any = None,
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
        observed: Likewise, real observations: one for each clean image, or with no clean images,
            any number to learn from alone.
        operator: An `Operator` or a deepinv physics, to train for in place of the config's PSF.
        overrides: Changes to a config file, such as `"optimisation.steps=500"`.
        device: Where to train. Under `torchrun`, `"cuda"` is each process's own GPU.
        progress: Whether to show a progress bar.
    """
    overrides = [overrides] if isinstance(overrides, str) else list(overrides)
    settings, given = _with_folders(_settings(config, overrides), data, observed)
    folder = Path(output)
    model = settings.model.build(_architecture(folder, settings)).to(processes.own_device(device))
    untrained, dimensions = copy.deepcopy(model), model.config["dimensions"]
    task: AnyTask
    if operator is not None:
        require(
            settings.mixture is None, "an operator takes the place of a mixture: set it to null"
        )
        task = OperatorTask(settings, dimensions, given, operator)
    elif settings.simulations:
        task = SimulatedTask(settings, given)
    elif settings.mixture is None:
        task = Task(
            settings, dimensions, given, colour=model.config["corrected"] and dimensions == 2
        )
    else:
        task = MixedTask(settings, dimensions, given)
    identity = _identity(settings, task)
    _check_unused(folder, config)
    _check_resumable(folder, identity, settings.optimisation.steps)
    is_first = processes.rank() == 0
    if is_first:
        save_config(folder / CONFIG, settings)
        learned = sum(p.numel() for p in model.parameters() if p.requires_grad)
        counts = learned, len(task.images), len(task.validation)
        logger.info("training %d numbers on %d images, validating on %d", *counts)
        logger.info("%s", task.summary())
    networks, muon = model.network.adaptive_networks(), []
    if settings.optimisation.muon_learning_rate:
        # A correction's outlet starts at zero and has few rows, which suits Adam better.
        spared = "outlet" if model.config["corrected"] else None
        muon = [
            w
            for network in networks
            for name, w in network.named_parameters()
            if w.ndim > 2 and spared not in name.split(".")
        ]

    def loss(model: Model, step: int) -> Tensor:
        with _in_precision(networks, settings.precision):
            return task.loss(model, step)

    try:
        run = fit(
            model,
            loss,
            folder,
            settings.optimisation,
            validate=task.score,
            muon=muon,
            validate_every=settings.validate_every,
            checkpoint_every=settings.checkpoint_every,
            seed=settings.seed,
            description=identity | {"architecture": model.config},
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


@contextmanager
def _in_precision(networks: Iterable[nn.Module], precision: str) -> Iterator[None]:
    """Run the networks' convolutions in bfloat16, if asked to, and the solver as it is."""
    inside = ExitStack()

    def enter(network: nn.Module, _: Any) -> None:
        inside.enter_context(torch.autocast(next(network.parameters()).device.type, torch.bfloat16))

    with ExitStack() as hooks:
        for network in networks if precision == "bfloat16" else ():
            hooks.enter_context(network.register_forward_pre_hook(enter))
            leave = network.register_forward_hook(lambda *_: inside.close(), always_call=True)
            hooks.enter_context(leave)
        yield


def _settings(
    config: str | os.PathLike[str] | Mapping[str, Any], overrides: list[str]
) -> TrainingConfig:
    if not isinstance(config, Mapping):
        return load_config(config, TrainingConfig, overrides)
    if overrides:
        raise ValueError("overrides apply to a config file; change the dictionary itself")
    return from_mapping(config, TrainingConfig)


def _with_folders(
    settings: TrainingConfig, clean: Any, observed: Any
) -> tuple[TrainingConfig, tuple[Any, Any]]:
    """Put the sources that are folders in the config. Return it, and the other sources."""
    sources = {"folder": clean, "observed": observed}
    paths = {key: Path(s) for key, s in sources.items() if isinstance(s, str | os.PathLike)}
    clean, observed = (None if key in paths else source for key, source in sources.items())
    data = dataclasses.replace(settings.data, **paths)  # type: ignore[arg-type]
    return dataclasses.replace(settings, data=data), (clean, observed)


def _architecture(folder: Path, settings: TrainingConfig) -> dict[str, Any] | None:
    """Return that of a run which began from the shipped model, as that changes between releases."""
    if settings.model.weights != SHIPPED_NAME or not (folder / LAST).exists():
        return None
    return Snapshot.load(folder / LAST).description.get("architecture", _FIRST_SHIPPED)


def _identity(settings: TrainingConfig, task: AnyTask) -> dict[str, Any]:
    """What must stay the same for a checkpoint and its scores to belong to this run."""
    plain = to_mapping(settings)
    del plain["model"]["gradient"]
    identity = {f"{s}.{k}": v for s in ("model", "degradation") for k, v in plain[s].items()}
    return identity | {
        "mixture": plain["mixture"],
        "seed": settings.seed,
        "set of images": task.fingerprint(),
    }


def _check_unused(folder: Path, config: Any) -> None:
    """Only a run's own files may be replaced.

    Those come with a checkpoint, but for the config and the log of a run that failed at its start.
    """
    for name in (LAST, BEST):
        if (folder / name).exists():
            Snapshot.load(folder / name)  # It refuses a stranger's file of that name.
            return

    def is_left_over(path: Path) -> bool:
        text = path.read_text("utf-8")
        if path.name != CONFIG:
            return text.partition("\n")[0] == ",".join(COLUMNS)
        is_source = isinstance(config, str | os.PathLike) and Path(config).is_file()
        if is_source and path.samefile(config):
            return False
        # A run writes every key and no comment, as no person does.
        whole = to_mapping(load_config(path, TrainingConfig))
        return text == yaml.safe_dump(whole, sort_keys=False, allow_unicode=True)

    for name in (CONFIG, "log.csv", MODEL, "preview.png"):
        if os.path.lexists(path := folder / name):
            with suppress(OSError, ValueError):
                if is_left_over(path):
                    continue
            raise FileExistsError(f"{path} would be replaced: give a new output folder")


def _check_resumable(folder: Path, identity: dict[str, Any], steps: int) -> None:
    if not (folder / LAST).exists():
        return
    last = Snapshot.load(folder / LAST)
    # A key that a later release added is not in an older checkpoint.
    stored = identity | last.description
    if identity["mixture"] and stored["mixture"]:
        stored["mixture"] = dataclasses.asdict(Mixture()) | stored["mixture"]
    changed = [key for key, value in identity.items() if stored[key] != value]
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
def _write_preview(path: Path, task: AnyTask, untrained: Model, trained: Model) -> None:
    """One row per validation image: observed, restored before and after training, and clean."""
    rows = []
    for images in itertools.islice(task.previews(untrained, trained), _PREVIEW_ROWS):
        planes = torch.stack(images).flatten(1, -3)
        framed = torch.nn.functional.pad(planes[:, planes.shape[1] // 2], [1] * 4, value=WHITE)
        rows.append(torch.cat(list(framed), 1))
    width = max(row.shape[1] for row in rows)
    sheet = torch.cat([torch.nn.functional.pad(row, [0, width - row.shape[1]]) for row in rows])
    write_image(path, sheet.clamp(0, WHITE).round().byte().numpy(), overwrite=True)
