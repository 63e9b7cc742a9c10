"""What a run reports as it goes: a progress bar, a CSV file and TensorBoard events."""

import csv
import math
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from tqdm.auto import tqdm

from .._atomic import replacing

COLUMNS = ("step", "loss", "gradient_norm", "learning_rate", "skipped", "seconds", "validation")


class Log(ExitStack):
    """One row per step in `folder/log.csv`, going on from step `start` of `total`."""

    def __init__(
        self, folder: Path, start: int, total: int, *, progress: bool, tensorboard: bool
    ) -> None:
        super().__init__()
        self._board = self.enter_context(_board(folder, start)) if tensorboard else None
        path = folder / "log.csv"
        _rewind(path, start)
        self._rows = csv.DictWriter(
            self.enter_context(path.open("a", newline="", buffering=1)), COLUMNS
        )
        self._bar = self.enter_context(
            tqdm(initial=start, total=total, unit="step", disable=not progress, mininterval=1)
        )
        self._shown: dict[str, Any] = {}

    def write(self, step: int, **values: float | None) -> None:
        known = {name: value for name, value in values.items() if value is not None}
        self._rows.writerow({"step": step} | {name: f"{v:.6g}" for name, v in known.items()})
        if self._board is not None:
            for name, value in known.items():
                if math.isfinite(value):
                    self._board.add_scalar(name, value, step)
        self._shown |= {n: known[n] for n in ("loss", "validation", "skipped") if known.get(n)}
        self._bar.set_postfix(self._shown, refresh=False)
        self._bar.update(step - self._bar.n)


def _rewind(path: Path, step: int) -> None:
    """Drop the rows written after the checkpoint at `step`, which the run is about to repeat."""
    lines = path.read_text().splitlines(keepends=True)[1:] if step and path.exists() else []
    rows = csv.reader(line for line in lines if line.endswith("\n"))
    with replacing(path) as temporary, temporary.open("w", newline="") as file:
        csv.writer(file).writerows([COLUMNS, *(row for row in rows if int(row[0]) <= step)])


def _board(folder: Path, start: int) -> Any:
    try:
        from torch.utils.tensorboard import SummaryWriter
    except ImportError:
        raise ImportError("TensorBoard is not installed: pip install tensorboard") from None
    return SummaryWriter(str(folder / "tensorboard"), purge_step=start + 1 if start else 0)
