"""Hold the BLAS libraries to one thread for a while, and then put them back."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

_lock, _holders, _limit = threading.Lock(), set[object](), ExitStack()


@cache
def _libraries() -> Any:
    return ThreadpoolController()


@contextmanager
def single_threaded() -> Iterator[None]:
    """NumPy, SciPy and CVXOPT each bring a BLAS, and their threads would fight over the cores.

    One thread also rounds alike on every worker. The setting belongs to the whole process, so
    the first caller in sets it and the last one out restores it.
    """
    token = object()
    with _lock:
        if not _holders:
            _limit.enter_context(_libraries().limit(limits=1))
        _holders.add(token)
    try:
        yield
    finally:
        with _lock:
            _holders.remove(token)
            if not _holders:
                _limit.close()
