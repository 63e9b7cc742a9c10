"""What a reproduction returns: tables, notes, pictures and plots.

`catalogue.py` says how a reproduction is called, and `pictures.load_picture` gives its image.
"""

import importlib.util
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np
from torch import Tensor

from .._atomic import replacing
from ..io.files import write_image

_TEXT_WIDTH = 100


class Value(NamedTuple):
    """Our figure, and the paper's if it has one. The paper's is only ever printed."""

    ours: float
    published: float | str | None = None

    def text(self, decimals: int) -> str:
        theirs = self.published
        decimals = 0 if isinstance(self.ours, int) else decimals  # a count
        if theirs is None:
            return f"{self.ours:.{decimals}f}"
        theirs = theirs if isinstance(theirs, str) else f"{theirs:.{decimals}f}"
        return f"{self.ours:.{decimals}f} ({theirs})"


@dataclass
class Table:
    """Labelled rows of values, one per column. None leaves a cell empty."""

    title: str
    columns: Sequence[str]
    rows: dict[str, Sequence[Value | None]] = field(default_factory=dict)
    decimals: int = 2

    def cell(self, row: str, column: str) -> Value:
        """Return the value with these labels."""
        value = self.rows[row][list(self.columns).index(column)]
        if value is None:
            raise KeyError(f"{self.title} has no value for {row}, {column}")
        return value

    def __str__(self) -> str:
        lines = [["", *self.columns]]
        for label, values in self.rows.items():
            lines.append([label, *("" if v is None else v.text(self.decimals) for v in values)])
        first, *widths = (max(map(len, column)) for column in zip(*lines, strict=True))
        body = (
            "  ".join([label.ljust(first), *map(str.rjust, cells, widths)]).rstrip()
            for label, *cells in lines
        )
        return "\n".join([self.title, *body])


@dataclass
class Plot:
    """Labelled curves. Each is its y values against 1, 2, 3..., or has its own in `x`."""

    title: str
    x_label: str
    y_label: str
    curves: Mapping[str, Sequence[float]]
    x: Mapping[str, Sequence[float]] = field(default_factory=dict)
    log_x: bool = False
    log_y: bool = False

    def write(self, path: Path) -> None:
        # A bare Figure needs no display, and leaves pyplot's state alone.
        from matplotlib.figure import Figure

        figure = Figure(figsize=(6.4, 4.2), layout="constrained")
        axes = figure.subplots()
        for label, y in self.curves.items():
            axes.plot(self.x.get(label, range(1, len(y) + 1)), y, label=label)
        axes.set(title=self.title, xlabel=self.x_label, ylabel=self.y_label)
        axes.set_xscale("log" if self.log_x else "linear")
        axes.set_yscale("log" if self.log_y else "linear")
        axes.grid(alpha=0.3)
        axes.legend()
        with replacing(path) as temporary:
            figure.savefig(temporary, dpi=120)


@dataclass
class Report:
    """The outcome of a reproduction.

    Attributes:
        title: The paper, and the part of it.
        tables: Our values beside the published ones.
        notes: Paragraphs on the image, the settings and any disagreement.
        pictures: Grey images from 0 to 255, by file name without a suffix.
        plots: Likewise by file name.
    """

    title: str
    tables: list[Table] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    pictures: dict[str, Tensor] = field(default_factory=dict)
    plots: dict[str, Plot] = field(default_factory=dict)

    def __str__(self) -> str:
        heading = f"{self.title}\nEach entry is our value, with the published one in brackets."
        notes = (textwrap.fill(note, _TEXT_WIDTH) for note in self.notes)
        return "\n\n".join([heading, *map(str, self.tables), *notes])

    def paths(self, folder: Path, prefix: str) -> list[Path]:
        """Return `prefix.txt`, and `prefix-NAME.png` for each picture and then each plot."""
        names = [*self.pictures, *self.plots]
        return [folder / f"{prefix}.txt", *(folder / f"{prefix}-{name}.png" for name in names)]

    def write(self, folder: Path, prefix: str) -> list[Path]:
        """Write the text, pictures and plots to their `paths`, and return those."""
        text, *paths = self.paths(folder, prefix)
        with replacing(text) as temporary:
            temporary.write_text(f"{self}\n", encoding="utf-8")
        for path, picture in zip(paths, self.pictures.values(), strict=False):
            levels = picture.detach().squeeze().clamp(0, 255).round().cpu().numpy()
            write_image(path, levels.astype(np.uint8), overwrite=True)
        for path, plot in zip(paths[len(self.pictures) :], self.plots.values(), strict=True):
            plot.write(path)
        return [text, *paths]


def require_plotting() -> None:
    """Fail now, and not after the computation, if plots cannot be written."""
    if importlib.util.find_spec("matplotlib") is None:
        raise ModuleNotFoundError("plots need matplotlib: pip install matplotlib")
