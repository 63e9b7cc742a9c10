"""A table of numbers in a text or CSV file, as a program or a spreadsheet saved it."""

import csv
import re
import unicodedata
import warnings
from pathlib import Path

import numpy as np

from .._text import read_text
from .checks import BadFile
from .image import Image
from .point_list import on_grid

SUFFIXES = (".txt", ".csv", ".tsv", ".dat", ".asc")

_MAX_BYTES = 64 << 20
_NUMBER = re.compile(r"[-+]?((\d+([.,]\d*)?|[.,]\d+)([ed][-+]?\d+)?|nan|inf(inity)?)", re.I)
_PLAIN = str.maketrans(",dD", ".ee")

Row = tuple[int, list[str]]  # A line's number, and its cells.


def read_table(path: Path) -> Image:
    """Return the table without its titles, comments and labels, or a list of points on its grid.

    Cells are separated by semicolons, tabs, commas, bars or spaces. The decimal mark is a point,
    or a comma where that cannot be taken for a separator.
    """
    text = read_text(path, max_bytes=_MAX_BYTES, strict=False)
    text = unicodedata.normalize("NFKC", text).replace("\u2212", "-").replace("\u200b", "")
    try:
        heading, rows, separator = _rows(text)
        numbers = _numbers(rows, separator)
        if listed := on_grid(heading, numbers):
            return listed
    except (BadFile, csv.Error) as error:
        raise ValueError(f"{path}: {error}") from None
    # Exports often end each line with a separator, but a PSF is seldom one column short of square.
    line, (height, width) = text.split("\n")[rows[0][0] - 1].strip(' \r"'), numbers.shape
    if height == width + 1 > 2 and line.startswith(separator) != line.endswith(separator):
        warnings.warn(
            f"{path}: the {'last' if line.endswith(separator) else 'first'} column is empty, so "
            f"the PSF has {height} rows of {width} values; if it is square, fill that column in",
            stacklevel=2,
        )
    return Image(numbers, "YX")


def _rows(text: str) -> tuple[list[str], list[Row], str]:
    """Return the columns' names, the rows of numbers, and the separator of their cells."""
    # A spreadsheet's error values, such as #N/A, are faults to report and not comments.
    comment = re.compile(r"(^|\s)(#(?![A-Z/0]+[!?]|N/A)|//).*|^\s*(%|```).*")
    whole = text.split("\n")
    lines = [(n, comment.sub("", line)) for n, line in enumerate(whole, start=1)]
    lines = [(n, line) for n, line in lines if line.strip(' \t,;|"')]
    if not lines:
        raise BadFile("is empty")
    separator = _separator([line for _, line in lines])
    rows = [(n, _cells(line, separator)) for n, line in lines]
    width = len(rows[-1][1])

    titles = 0
    while titles < len(rows) and _is_title(rows[titles][1], width):
        titles += 1
    heading, rows = rows[titles - 1][1] if titles else [], rows[titles:]
    if not rows:
        raise BadFile("holds no rows of numbers")
    # Spreadsheets and pandas number the columns, and the rows too below an empty corner.
    first, rest = rows[0][1], [cells for _, cells in rows[1:]]
    # A pivot table has the coordinates in those places.
    has_corner = len(first) == width and not _NUMBER.fullmatch(first[0])
    if has_corner and _steps(first[1:]) and _steps([cells[0] for cells in rest]):
        return [], [(n, cells[1:]) for n, cells in rows[1:]], separator
    fractions = any(not cell.isdigit() for cells in rest for cell in cells[1:])
    is_square_below = len(rest) == len(first)
    if rest and (
        _counts(first[1:]) if first[0] == "" else _counts(first) and (fractions or is_square_below)
    ):
        heading, rows = first, rows[1:]
    # A separator at the end of each line means nothing, unless it opens a column with a name.
    if separator != " " and width < len(heading) == lines[-1][1].count(separator) + 1:
        raise BadFile(f"the column {heading[width][:30]!r} is empty; fill it in, or remove it")
    labels = [cells[0] for _, cells in rows]
    corner = heading and (heading[0] == "" or len(heading) == width - 1)
    if not any(labels) or (_counts(labels) and width > 1 and (corner or fractions)):
        rows = [(n, cells[1:]) for n, cells in rows]
    # A named column of remarks, at the end, is no part of the samples.
    while len(heading) > 3 and all(
        len(cells) == len(heading) and cells[-1].isalpha() and not _NUMBER.fullmatch(cells[-1])
        for _, cells in rows
    ):
        heading, rows = heading[:-1], [(n, cells[:-1]) for n, cells in rows]
    if not heading:  # NumPy and gnuplot name the columns in a comment.
        above = [line.lstrip("#%/ ") for line in whole[: rows[0][0] - 1] if line.strip("#%/ ")]
        heading = _cells(above[-1], separator) if above else []
    return heading, rows, separator


def _separator(lines: list[str]) -> str:
    """Judge by the lines that are all numbers, because a title may hold anything."""
    lines = [line for line in lines if not re.search("[a-cf-z]", line, re.I)] or lines[-1:]
    for separator in ";\t|":
        if any(separator in line.strip() for line in lines):
            return separator
    spaced = [line.replace('"', "").split() for line in lines]
    if any(len(cells) > 1 for cells in spaced) and not any(
        cell.count(",") > 1 or cell.strip(",") != cell for cells in spaced for cell in cells
    ):
        return " "
    return ","


def _cells(line: str, separator: str) -> list[str]:
    if separator == " ":
        cells = line.split()
    else:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    cells = [cell.strip().strip("\"'") for cell in cells]
    while len(cells) > 1 and not cells[-1]:
        cells.pop()
    return cells


def _is_title(cells: list[str], width: int) -> bool:
    """A title is words. A full row with a few bad cells is data, and will be reported."""
    numbers = sum(bool(_NUMBER.fullmatch(cell)) for cell in cells)
    words = sum(bool(re.search(r"[^\W\d_]", c)) and not _NUMBER.fullmatch(c) for c in cells)
    if len(cells) == width:
        return words > numbers
    return words > 0 and (words >= numbers or not _NUMBER.fullmatch(cells[0]))


def _counts(cells: list[str]) -> bool:
    """Whether the cells are 0, 1, 2... or 1, 2, 3..."""
    return len(cells) > 2 and any(
        cells == [str(start + i) for i in range(len(cells))] for start in (0, 1)
    )


def _steps(cells: list[str]) -> bool:
    """Whether the cells are numbers that rise evenly, but for rounding."""
    if len(cells) < 3 or not all(map(_NUMBER.fullmatch, cells)):
        return False
    steps = np.diff([float(cell.translate(_PLAIN)) for cell in cells])
    return bool(0 < 0.9 * steps.max() < steps.min())


def _numbers(rows: list[Row], separator: str) -> np.ndarray:
    first, width = rows[0][0], len(rows[0][1])
    for line, cells in rows:
        for column, cell in enumerate(cells, start=1):
            if not _NUMBER.fullmatch(cell):
                shown = repr(cell[:30]) if cell else "an empty cell"
                raise BadFile(f"line {line}, column {column}: {shown} is not a plain number")
        if len(cells) != width:
            raise BadFile(f"line {line} has {len(cells)} values, but line {first} has {width}")
    _check_decimal_mark(rows, separator)
    return np.array([[float(cell.translate(_PLAIN)) for cell in cells] for _, cells in rows])


def _check_decimal_mark(rows: list[Row], separator: str) -> None:
    cells = [(line, cell) for line, row in rows for cell in row]
    commas, points = ([(n, cell) for n, cell in cells if mark in cell] for mark in ",.")
    if commas and points:
        raise BadFile(
            f"mixes decimal commas ({commas[0][1]!r}, line {commas[0][0]}) and points "
            f"({points[0][1]!r}, line {points[0][0]}); use one, and no thousands separator"
        )
    # Among whole numbers, 1,234 may be a count of photons; so may 1.234 where ; separates cells.
    marked = commas or (points if separator == ";" else [])
    if 0 < len(marked) < len(cells) and all(
        re.fullmatch(r"-?[1-9]\d{0,2}[.,]\d{3}", cell) for _, cell in marked
    ):
        raise BadFile(
            f"line {marked[0][0]}: {marked[0][1]!r} may have a decimal mark or a thousands "
            "separator; save the table without thousands separators, or with more decimals"
        )
    if separator == "," and not (commas or points) and len(rows[0][1]) % 2 == 0:
        wholes, fractions = ([c for _, row in rows for c in row[i::2]] for i in (0, 1))
        if set(wholes) <= {"0", "-0"} and set(fractions) != {"0"}:
            raise BadFile("seems to use commas both as decimal marks and between cells; use ;")
