"""Decisions as a tensor of JSON text, so that a state dict can hold them. Nothing is unpickled."""

import dataclasses
import json
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from .._checks import require
from ..imaging.view import Whole
from ..methods.base import Choice, Method
from ..noise.blanks import Blank
from ..noise.clipping import Clipping
from ..noise.defects import Screen
from ..noise.description import Description
from ..noise.detector import Detector, Plane
from ..noise.encoding import Encoding
from ..noise.laws import Noise
from ..noise.stuck import Stuck
from .decision import Decision, Faults

# A field that is added to a record needs a default, and one that is renamed needs a new version.
VERSION = 1
_OF_DETECTORS = Detector, Plane, Blank, Clipping, Screen, Stuck, Description, Encoding
_RECORDS = Decision, Faults, Choice, Whole, *_OF_DETECTORS


def stored(decisions: list[Decision]) -> Tensor:
    """Return the bytes of the text."""
    text = json.dumps({"version": VERSION, "decisions": _plain(decisions)})
    return torch.tensor(list(text.encode()), dtype=torch.uint8, device="cpu")


def recovered(tensor: Tensor) -> list[Decision]:
    """Undo `stored`."""
    plain = json.loads(bytes(tensor.to(torch.uint8).tolist()))
    require(plain["version"] <= VERSION, "a later release saved this; upgrade unrolled-prox")
    kinds = [*_RECORDS, *_family(Method), *_family(Noise)]
    return list(_built(plain["decisions"], {kind.__name__: kind for kind in kinds}))


def _plain(value: Any) -> Any:
    names = getattr(value, "_fields", None)
    if dataclasses.is_dataclass(value):
        names = [field.name for field in dataclasses.fields(value)]
    if names is not None:
        return {type(value).__name__: {name: _plain(getattr(value, name)) for name in names}}
    if isinstance(value, tuple | list):
        return [_plain(each) for each in value]
    return value.item() if hasattr(value, "item") else value  # NumPy has its own numbers.


def _built(plain: Any, kinds: dict[str, Any]) -> Any:
    if isinstance(plain, dict):
        ((name, fields),) = plain.items()
        require(name in kinds, f"the saved decisions use a {name}, which is not defined here")
        return kinds[name](**{key: _built(value, kinds) for key, value in fields.items()})
    return tuple(_built(each, kinds) for each in plain) if isinstance(plain, list) else plain


def _family(kind: Any) -> Iterator[type]:
    for child in kind.__subclasses__():
        yield from (child, *_family(child))
