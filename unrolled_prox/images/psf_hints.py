"""What a user may say after `auto:`, such as `auto:disk` or `auto:at=120x340`."""

from pathlib import Path
from typing import Any, NamedTuple

from .._text import suggestion
from ..psf.contest import KINDS
from ..psf.estimate import Hints

AUTO = "auto"
_UNIFORM = "uniform"
_PLACES = {"at": "ROWxCOLUMN", "region": "TOPxLEFTxHEIGHTxWIDTH"}


class Auto(NamedTuple):
    """The hints, and the top, left, height and width of the only part to look at, if any."""

    hints: Hints
    region: tuple[int, ...] | None


def is_auto(source: Any) -> bool:
    if not isinstance(source, str):
        return False
    return source.partition(":")[0].lower() == AUTO and not Path(source).is_file()


def read_auto(source: str) -> Auto:
    """Parse the words between commas that follow the colon."""
    kind, is_uniform, places = None, False, {}
    for word in filter(None, source.lower().replace(" ", "").partition(":")[2].split(",")):
        key, _, value = word.partition("=")
        if key in _PLACES:
            numbers = value.split("x")
            if len(numbers) != len(_PLACES[key].split("x")) or not all(map(str.isdecimal, numbers)):
                raise ValueError(f"cannot read {source}; write {key}={_PLACES[key]}, in pixels")
            places[key] = tuple(map(int, numbers))
        elif word == _UNIFORM:
            is_uniform = True
        elif word not in KINDS:
            raise ValueError(
                f"auto has no {word!r}; {suggestion(key, [*KINDS, *_PLACES, _UNIFORM])}"
            )
        elif kind is None:
            kind = word
        else:
            raise ValueError(f"{source} names two kinds of blur; give one, or none")
    # A region says nothing of how the PSF changes outside it.
    varying = not is_uniform and "region" not in places
    return Auto(Hints(kind, places.get("at"), varying), places.get("region"))
