"""A FITS header's cards that count pixels, for a result on a finer grid.

A source's pixel p, counted from 1, lies at f·p + d on the fine grid.
"""

import re
from collections.abc import Mapping
from typing import Any

_LINEAR = re.compile(r"(CRPIX|CDELT|CD|PC|LTV|LTM|[AB]P?_)(\d)(?:_(\d))?[A-Z]?")
_OLD_MATRIX = re.compile(r"(CD|PC)00(\d)00(\d)")
# Look-up tables of distortion, and IRAF's regions of the array.
_UNFOLLOWED = re.compile(r"(C[PQ](DIS|ERR)|D[PQ])\d.*|D2IM.*|AXISCORR|(DATA|TRIM|BIAS)SEC\w?")


def refined_units(
    source: Mapping[str, Any], factors: Mapping[int, int], centred: bool
) -> tuple[dict[str, Any], list[str]]:
    """Return an `Image`'s header for the fine grid, and the names of what had to be left out."""
    cards, others = source["fits"].copy(), source.get("fits_others", [])
    shifts = {n: (1 - f) / (2 if centred else 1) for n, f in factors.items()}
    lost = sorted({key.partition(".")[0] for key in cards if _UNFOLLOWED.fullmatch(key)})
    for index in reversed(range(len(cards))):
        if _UNFOLLOWED.fullmatch(cards.cards[index].keyword):
            del cards[index]
    _state_defaults(cards, factors)
    _follow_matrices(cards, factors, shifts)
    if "PPO3" in cards and "PPO6" in cards:
        _follow_plate(cards, factors, shifts)

    # JWST's pipeline keeps a second solution there, which its programs prefer to the cards.
    kept = [i for i, unit in enumerate(others) if unit.name != "ASDF"]
    header = {
        "fits": cards,
        "fits_others": [others[i] for i in kept],
        "fits_index": sum(i < source.get("fits_index", 0) for i in kept),
        "fits_planes": [kept.index(i) for i in source.get("fits_planes", ())],
    }
    return {**source, **header}, lost + ["the extension ASDF"] * (len(kept) < len(others))


def _state_defaults(cards: Any, factors: Mapping[int, int]) -> None:
    """A missing card has a default, which the finer grid would not match."""
    for key in list(cards):
        if (found := re.fullmatch(r"CRVAL(\d)([A-Z]?)", key)) and int(found[1]) in factors:
            n, version = found.groups()
            cards.setdefault(f"CRPIX{n}{version}", 0.0)
            if not any(re.fullmatch(rf"CD({n}_\d{version}|00{n}00\d)", each) for each in cards):
                cards.setdefault(f"CDELT{n}{version}", 1.0)
    if any(re.fullmatch(r"LTV\d|LTM\d_\d", key) for key in cards):
        for n in factors:
            cards.setdefault(f"LTV{n}", 0.0)
            cards.setdefault(f"LTM{n}_{n}", 1.0)


def _follow_matrices(cards: Any, factors: Mapping[int, int], shifts: Mapping[int, float]) -> None:
    for key in list(cards):
        found = _OLD_MATRIX.fullmatch(key) or _LINEAR.fullmatch(key)
        if not found or type(cards[key]) not in (int, float):
            continue
        name, i, j = found[1], int(found[2]), int(found[3] or 0)
        f_i, f_j = factors.get(i, 1), factors.get(j, 1)
        if name in ("CRPIX", "LTV"):
            cards[key] = cards[key] * f_i + shifts.get(i, 0)
        elif name in ("CDELT", "CD", "PC", "LTM"):
            cards[key] *= {"CDELT": 1 / f_i, "CD": 1 / f_j, "PC": f_i / f_j, "LTM": f_i}[name]
        else:  # SIP distortion: the term in uⁱvʲ of a shift along u (A) or v (B), all in pixels.
            along = factors[1 if name[0] == "A" else 2]
            cards[key] *= along / (factors[1] ** i * factors[2] ** j)


def _follow_plate(cards: Any, factors: Mapping[int, int], shifts: Mapping[int, float]) -> None:
    """The Digitized Sky Survey's pixel p lies (p + CNPIX − ½)·PIXELSZ − PPO µm from the centre."""
    for n, axis in enumerate("XY", start=1):
        f = factors[n]
        cards[f"{axis}PIXELSZ"] = size = cards.get(f"{axis}PIXELSZ", 0) / f
        # The corner stays a whole number, and the centre takes the fraction.
        cards[f"CNPIX{n}"] = cards.get(f"CNPIX{n}", 0) * f
        cards[f"PPO{3 * n}"] += (shifts[n] + (f - 1) / 2) * size
        if f"{axis}PIXELS" in cards:
            cards[f"{axis}PIXELS"] *= f
