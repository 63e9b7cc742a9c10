"""The progress bar."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from torch import Tensor

from ..methods.base import Report


@contextmanager
def watched(
    pieces: int, callback: Callable[[int, Tensor], Any] | None, *, shown: bool
) -> Iterator[tuple[Callable[[int], Any], Report | None]]:
    """Yield a function that counts finished pieces, and what the methods report to."""

    def call_back(iteration: int, estimate: Callable[[], Tensor]) -> None:
        if callback is not None:
            callback(iteration, estimate())

    if not shown:
        yield lambda count: None, callback and call_back
        return
    from tqdm.auto import tqdm

    with tqdm(total=pieces, desc="restoring", unit="piece", leave=False, miniters=0) as bar:

        def report(iteration: int, estimate: Callable[[], Tensor]) -> None:
            bar.set_postfix_str(f"iteration {iteration}", refresh=False)
            bar.update(0)
            call_back(iteration, estimate)

        yield bar.update, report
