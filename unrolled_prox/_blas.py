"""Keep NumPy's matrix products from slowing the torch code that follows them.

After a product of any size worth sharing, OpenBLAS's threads spin for about a tenth of a second,
on the cores that torch then wants. That can triple the time of a small `restore`.
"""

import functools
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from threadpoolctl import ThreadpoolController

_lock, _limit, _callers = threading.Lock(), ExitStack(), 0


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit OpenBLAS to one thread, until the last caller in any thread has left."""
    global _callers
    with _lock:
        if not _callers:
            _limit.enter_context(_openblas().limit(limits=1))
        _callers += 1
    try:
        yield
    finally:
        with _lock:
            _callers -= 1
            if not _callers:
                _limit.close()


@functools.cache
def _openblas() -> ThreadpoolController:
    return ThreadpoolController().select(internal_api="openblas")
