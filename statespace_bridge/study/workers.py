"""Run many independent tasks on any executor, and keep whatever has finished."""

from __future__ import annotations

import signal
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future, as_completed
from contextlib import ExitStack, contextmanager
from time import perf_counter
from typing import Any

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress

from statespace_bridge.lmi.threads import single_threaded

_WORTH_PROCESSES = 8.0  # seconds of work left, against the few that starting them takes


def _attempt(task: Callable[[], Any]) -> Any:
    with single_threaded():
        return task()


def _leave_ctrl_c() -> None:
    """It is for the main process to handle."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def run(
    tasks: Sequence[Callable[[], Any]],
    finished: Callable[[int, Any], None],
    executor: Executor | None,
    progress: bool,
) -> bool:
    """Hand each task's index and its result, or its exception, to `finished`.

    With no executor the tasks run here, until their pace shows that processes would pay.
    Returns False if Ctrl-C cut the work short.
    """
    import loky

    pending: dict[Future[Any], int] = {}
    pool = None
    columns = *Progress.get_default_columns(), MofNCompleteColumn()
    with ExitStack() as stack:
        bar = stack.enter_context(
            Progress(*columns, console=Console(stderr=True), disable=not progress)
        )
        line, started = bar.add_task("", total=len(tasks)), perf_counter()

        def collect(future: Future[Any]) -> None:
            finished(pending[future], future.exception() or future.result())
            del pending[future]
            bar.advance(line)

        try:
            for i, task in enumerate(tasks):
                left = (perf_counter() - started) / max(i, 1) * (len(tasks) - i)
                cores = min(loky.cpu_count(), len(tasks) - i) if executor is None else 1
                if cores > 1 and left > _WORTH_PROCESSES:
                    pool = executor = loky.ProcessPoolExecutor(cores, initializer=_leave_ctrl_c)
                    stack.callback(pool.shutdown, kill_workers=True)
                future = _submit(executor, task)
                pending[future] = i
                if future.done():
                    collect(future)
            for future in as_completed(list(pending)):
                collect(future)
        except KeyboardInterrupt:
            for future in list(pending):
                if future.done() and not future.cancelled() and future.exception() is None:
                    collect(future)
                elif pool is None:  # our own pool is killed instead
                    future.cancel()
            return False
    return True


def _submit(executor: Executor | None, task: Callable[[], Any]) -> Future[Any]:
    future: Future[Any] = Future()
    try:
        if executor:
            return executor.submit(_attempt, task)
        future.set_result(_attempt(task))
    except Exception as error:  # one task, or a pool that has died, must not take the others along
        future.set_exception(error)
    return future


@contextmanager
def dask_executor(address: str | None = None, *, workers: int | None = None) -> Iterator[Executor]:
    """An executor on the Dask scheduler at `address`, or on a new local cluster.

    It needs the ``dask`` extra, and a remote cluster needs polyrobust on its workers.
    """
    try:
        from distributed import Client
    except ImportError:
        raise ValueError(
            "Dask is not installed: install polyrobust with its 'dask' extra"
        ) from None
    local = {
        "n_workers": workers,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with Client(address, set_as_default=False, **({} if address else local)) as client:
        yield client.get_executor(pure=False)
