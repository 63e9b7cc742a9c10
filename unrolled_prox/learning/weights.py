"""Weights files: safetensors whose metadata holds a format version and a config."""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
from torch import Tensor

from .._atomic import replacing

FORMAT = "unrolled-prox weights"
# Formats 2 and 3 each added a key to the config, whose default gives the earlier models.
VERSION = 3


def save_weights(
    path: str | os.PathLike[str], tensors: Mapping[str, Tensor], config: Mapping[str, Any]
) -> None:
    """Write tensors and the config that rebuilds their model, atomically."""
    metadata = {"format": FORMAT, "version": str(VERSION), "config": json.dumps(config)}
    dense = {name: tensor.detach().cpu().contiguous() for name, tensor in tensors.items()}
    with replacing(path) as temporary:
        temporary.write_bytes(safetensors.torch.save(dense, metadata))


def load_weights(path: str | os.PathLike[str]) -> tuple[dict[str, Tensor], dict[str, Any]]:
    """Return the tensors and the config of a weights file. Nothing is unpickled."""
    if Path(path).is_dir():
        raise ValueError(f"{path} is a folder; name a file, such as a run's model.safetensors")
    try:
        with safetensors.safe_open(os.fspath(path), framework="pt") as file:
            metadata = file.metadata() or {}
            names = file.keys()
            tensors = {name: file.get_tensor(name).clone() for name in names}
    except safetensors.SafetensorError as error:
        raise ValueError(f"{path} is not a whole safetensors file: {error}") from error
    if metadata.get("format") != FORMAT:
        raise ValueError(
            f"{path} holds no unrolled-prox model; use a run's model.safetensors, or a file from"
            " Model.save"
        )
    if metadata.get("version") not in [str(known) for known in range(1, VERSION + 1)]:
        raise ValueError(
            f"{path} has weights format {metadata.get('version')}, and this release reads up to"
            f" {VERSION}; upgrade unrolled-prox"
        )
    for name, tensor in tensors.items():
        if not tensor.isfinite().all():
            raise ValueError(f"{path} has NaN or infinite values in {name}; train it again")
    try:
        return tensors, {**json.loads(metadata["config"])}
    except (KeyError, TypeError, ValueError):
        raise ValueError(f"{path}: its config is damaged; copy or save the file again") from None
