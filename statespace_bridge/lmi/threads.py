"""Hold the BLAS libraries to one thread for a while, and then put them back."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()  # guards the two below
_holders: set[object] = set()  # a token for each caller that is inside `single_threaded`
_limit = ExitStack()  # closing it restores the libraries' own numbers of threads


@cache
def thread_pools() -> Any:
    """Return the controller of the loaded libraries, which are slow to find.

    The search holds the dynamic loader's lock while it waits for Python's. A thread that imports an
    extension module takes them in the other order, and the two deadlock. So call this before
    starting such a thread.
    """
    return ThreadpoolController()


@contextmanager
def single_threaded() -> Iterator[None]:
    """Limit every BLAS library to one thread inside a ``with`` block.

    NumPy, SciPy and CVXOPT each bring a BLAS, and their threads would compete for the cores. One
    thread also rounds alike on every worker. The setting belongs to the whole process, so the
    first caller in sets it and the last one out restores it.
    """
    token = object()
    with _lock:
        if not _holders:
            _limit.enter_context(thread_pools().limit(limits=1))
        _holders.add(token)
    try:
        yield
    finally:
        with _lock:
            _holders.remove(token)
            if not _holders:
                _limit.close()
