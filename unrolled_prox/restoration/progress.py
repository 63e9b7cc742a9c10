"""The progress bar."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from torch import Tensor

from ..methods.measurement import Callback


@contextmanager
def watched(
    pieces: int, callback: Callback | None, *, shown: bool
) -> Iterator[tuple[Callable[[int], Any], Callback | None]]:
    """Yield a function that counts finished pieces, and the callback for the solvers."""
    if not shown:
        yield lambda count: None, callback
        return
    from tqdm.auto import tqdm

    with tqdm(total=pieces, desc="restoring", unit="piece", leave=False, miniters=0) as bar:

        def report(iteration: int, x: Tensor) -> None:
            bar.set_postfix_str(f"iteration {iteration}", refresh=False)
            bar.update(0)
            if callback is not None:
                callback(iteration, x)

        yield bar.update, report
