"""What a colour profile says of how a picture's values relate to light."""

import struct
import warnings

import numpy as np

_VALUES = np.linspace(0, 1, 65)
# The transfer characteristics of ITU-T H.273, where 2 is "not said". Video's are near a gamma of 2.
_TRANSFERS: dict[int, str | float] = {2: "srgb", 4: 2.2, 5: 2.8, 8: "linear", 13: "srgb"}
_TRANSFERS |= dict.fromkeys([1, 6, 14, 15], 2.0)


def of_gamma(gamma: float) -> str | float:
    """Return the encoding in which light = value^gamma."""
    return "linear" if abs(gamma - 1) < 0.01 else round(gamma, 2)


def of_transfer(code: int) -> str | float:
    """Return the encoding that PNG's cICP chunk or HEIC's nclx box numbers."""
    if code not in _TRANSFERS:
        warnings.warn("its high-dynamic-range curve is taken for sRGB's", stacklevel=2)
    return _TRANSFERS.get(code, "srgb")


def of_profile(profile: bytes) -> str | float:
    """Return the encoding nearest to an ICC profile's tone curve: sRGB's, or a plain gamma.

    A profile without such a curve, as printers' and some scanners' are, counts as sRGB.
    """
    try:
        light = _tone_curve(profile)
    except (KeyError, IndexError, ValueError, struct.error):
        return "srgb"
    gammas = np.arange(0.3, 4, 0.01)
    errors = np.abs(_VALUES ** gammas[:, None] - light).max(1)
    srgb = _parametric(2.4, 1 / 1.055, 0.055 / 1.055, 1 / 12.92, 0.04045)
    is_gamma = errors.min() < np.abs(srgb - light).max()
    return of_gamma(float(gammas[errors.argmin()])) if is_gamma else "srgb"


def _tone_curve(profile: bytes) -> np.ndarray:
    """Return the light of green, or of grey, at `_VALUES` (ICC.1, curveType and its parametric)."""
    (count,) = struct.unpack_from(">I", profile, 128)
    table = struct.iter_unpack(">4sII", profile[132 : 132 + 12 * count])
    tags = {name: profile[start : start + size] for name, start, size in table}
    tag = tags.get(b"gTRC") or tags[b"kTRC"]
    if tag.startswith(b"curv"):
        points = np.frombuffer(tag, ">u2", struct.unpack_from(">I", tag, 8)[0], 12)
        if len(points) < 2:
            return _VALUES ** (points[0] / 256 if len(points) else 1)
        return np.interp(_VALUES, np.linspace(0, 1, len(points)), points / 65535)
    (kind,) = struct.unpack_from(">H", tag, 8)
    numbers = np.frombuffer(tag, ">i4", (1, 3, 4, 5, 7)[kind], 12) / 65536
    return _parametric(*numbers[:3]) + numbers[3] if kind == 2 else _parametric(*numbers)


def _parametric(
    g: float, a: float = 1, b: float = 0, c: float = 0, d: float = 0, e: float = 0, f: float = 0
) -> np.ndarray:
    """(a·x + b)^g + e from x = d on, and c·x + f below."""
    return np.where(d <= _VALUES, np.maximum(a * _VALUES + b, 0) ** g + e, c * _VALUES + f)
