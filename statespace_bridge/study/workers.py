"""Run many independent tasks on any executor, and keep whatever has finished."""

from __future__ import annotations

import signal
import threading
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import BrokenExecutor, Executor, Future, as_completed
from contextlib import ExitStack, contextmanager, suppress
from functools import cached_property
from time import perf_counter
from typing import Any, TypeVar

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

from statespace_bridge.lmi.threads import single_threaded

Key = TypeVar("Key")

_POOLS = 2  # that may break before the tasks that are left run one by one
_WORTH_A_HELPER = 0.1  # seconds that a comparison has run
_WORTH_PROCESSES = 8.0  # seconds of work left, against the few that starting them takes


def _attempt(task: Callable[[], Any]) -> Any:
    with single_threaded():
        return task()


def _leave_ctrl_c() -> None:
    """It is for the main process to handle."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def _block_ctrl_c() -> None:
    """In this thread, and so in the processes that it starts, until they can ignore it."""
    if hasattr(signal, "pthread_sigmask"):
        from multiprocessing import resource_tracker

        resource_tracker.ensure_running()  # loky would start it later, which unblocks the signal
        signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])


def run(
    tasks: Sequence[Callable[[], Any]],
    finished: Callable[[int, Any], None],
    executor: Executor | None,
    progress: bool,
) -> bool:
    """Hand each task's index and its result, or its exception, to `finished`.

    With no executor the tasks run here, until their pace shows that processes would pay. If a
    worker process dies, new ones take over. Returns False if Ctrl-C cut the work short.
    """
    columns = *Progress.get_default_columns(), MofNCompleteColumn()
    left = dict(enumerate(tasks))
    with Progress(*columns, console=Console(stderr=True), disable=not progress) as bar:
        line, started = bar.add_task("", total=len(tasks)), perf_counter()

        def collect(i: int, result: Any) -> None:
            finished(i, result)
            del left[i]
            bar.advance(line)

        try:
            if executor is not None:
                _on(executor, left, collect)
            for i, task in enumerate(tasks) if executor is None else ():
                time_left = (perf_counter() - started) / max(i, 1) * len(left)
                if _cores(len(left)) > 1 and time_left > _WORTH_PROCESSES:
                    break
                collect(i, _outcome(task))
            for _ in range(_POOLS):
                if left:
                    with _processes(_cores(len(left))) as pool:
                        _on(pool, left, collect)
            for i, task in list(
                left.items()
            ):  # one of these kills its process, so each has its own
                with _processes(1) as pool:
                    _on(pool, {i: task}, collect)
                if i in left:
                    collect(i, BrokenExecutor("its process died, also when it ran alone"))
        except KeyboardInterrupt:
            return False
    return True


class SecondProcess(ExitStack):
    """It starts once there is work to share, and is killed at the end of its ``with`` block."""

    @cached_property
    def _pool(self) -> Executor:
        return self.enter_context(_processes(1))

    def share(
        self,
        tasks: Mapping[Key, Callable[[], Any]],
        finished: Callable[[Key, Any], None],
        progress: bool = False,
    ) -> bool:
        """Run a few named tasks of unknown length. Returns False if Ctrl-C cut the work short.

        They run here, in order. Once that has taken a while, the second process takes the next
        whenever it is free. What goes wrong there is done again here, where errors are raised.
        """
        left, done = deque(tasks), threading.Event()
        elsewhere: dict[Key, Future[Any]] = {}
        claiming = threading.Lock()

        def help_out() -> None:
            if done.wait(_WORTH_A_HELPER) or _cores(len(left) + 1) < 2:
                return
            with suppress(Exception):  # the pool was closed, or its process died
                with claiming:
                    if done.is_set():
                        return
                    pool = self._pool
                    _block_ctrl_c()
                    running = pool.submit(_cores, 1)  # once that is back, the imports are done
                while running.exception() is None:
                    with claiming:
                        running = pool.submit(_attempt, tasks[left[0]])
                        elsewhere[left.popleft()] = running

        threading.Thread(target=help_out, daemon=True).start()
        columns = (
            SpinnerColumn(),
            MofNCompleteColumn(),
            TimeElapsedColumn(),
            TextColumn("{task.description}", markup=False),
        )
        with Progress(
            *columns, console=Console(stderr=True), disable=not progress, transient=True
        ) as bar:
            line = bar.add_task("", total=len(tasks))
            try:
                while True:
                    with claiming:
                        if not left and not elsewhere:
                            return True
                        name, running = (left.popleft(), None) if left else elsewhere.popitem()
                    bar.update(
                        line,
                        description=str(name),
                        completed=len(tasks) - len(left) - len(elsewhere) - 1,
                    )
                    if running is None or running.exception() is not None:
                        finished(name, _attempt(tasks[name]))
                    else:
                        finished(name, running.result())
            except KeyboardInterrupt:
                for name, running in list(elsewhere.items()):
                    if running.done() and running.exception() is None:
                        finished(name, running.result())
                return False
            finally:
                with claiming:
                    done.set()
                    left.clear()


def _outcome(task: Callable[[], Any]) -> Any:
    try:
        return _attempt(task)
    except Exception as error:  # one task must not take the others along
        return error


def _cores(tasks: int) -> int:
    import loky

    return max(min(loky.cpu_count(), tasks), 1)


@contextmanager
def _processes(count: int) -> Iterator[Executor]:
    import loky

    pool = loky.ProcessPoolExecutor(count, initializer=_leave_ctrl_c)
    try:
        yield pool
    finally:
        pool.shutdown(kill_workers=True)


def _on(
    executor: Executor, tasks: Mapping[int, Callable[[], Any]], collect: Callable[[int, Any], None]
) -> None:
    """Run tasks on an executor. Those that a dead worker takes along are left uncollected."""
    pending: dict[Future[Any], int] = {}

    def take(future: Future[Any]) -> None:
        i = pending.pop(future)
        if not future.cancelled() and not isinstance(future.exception(), BrokenExecutor):
            collect(i, future.exception() or future.result())

    try:
        with suppress(BrokenExecutor):
            for i, task in list(tasks.items()):
                pending[executor.submit(_attempt, task)] = i
        for future in as_completed(list(pending)):
            take(future)
    except KeyboardInterrupt:
        for future in list(pending):
            if future.done() and not future.cancelled() and future.exception() is None:
                take(future)
            elif not type(executor).__module__.startswith("loky"):  # our own pool is killed instead
                future.cancel()
        raise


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
    with _deaf_to_ctrl_c(not address):
        client = Client(address, set_as_default=False, **({} if address else local))
    with client:
        yield client.get_executor(pure=False)


@contextmanager
def _deaf_to_ctrl_c(wanted: bool) -> Iterator[None]:
    """Processes that start meanwhile inherit that, and so print no traceback of their own."""
    wanted &= threading.current_thread() is threading.main_thread()
    before = signal.signal(signal.SIGINT, signal.SIG_IGN) if wanted else None
    try:
        yield
    finally:
        if before is not None:
            signal.signal(signal.SIGINT, before)
