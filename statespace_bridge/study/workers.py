"""Run independent tasks in parallel, and keep whatever has finished.

There are two schedulers. `run` is for the many similar tasks of a sweep or a Monte Carlo run, on
any executor. `SecondProcess` is for the few tasks of a comparison, whose lengths differ widely.
Both start in this process, and start others only once the work has proved long enough to pay for
that. Ctrl-C is handled by the main process alone.
"""

from __future__ import annotations

import gc
import signal
import threading
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import BrokenExecutor, Executor, Future, as_completed
from contextlib import ExitStack, contextmanager, suppress
from time import perf_counter
from typing import Any, Generic, TypeVar

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

from statespace_bridge.lmi.threads import single_threaded, thread_pools

Key = TypeVar("Key")
Task = Callable[[], Any]
Collector = Callable[[int, Any], None]  # takes a task's index, and its result or exception

# This many process pools may break before each remaining task gets a process of its own.
_MAX_POOLS = 2
# A comparison starts its second process after running for this many seconds.
_SECOND_PROCESS_DELAY = 0.1
# A pool is started if the remaining work would take more seconds than this. Starting takes a few.
_MIN_SECONDS_FOR_POOL = 8.0
# Our own processes look for reference cycles once they have gained this many objects.
_ALLOCATIONS_PER_COLLECTION = 50_000


def run(
    tasks: Sequence[Task], on_result: Collector, executor: Executor | None, progress: bool
) -> bool:
    """Run the tasks, and pass each one's index and its result, or its exception, to `on_result`.

    With no executor the tasks run in this process, until their pace shows that a pool would pay.
    If a worker process dies, new ones take over. Return False if Ctrl-C cut the work short.
    """
    remaining = dict(enumerate(tasks))
    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    with Progress(*columns, console=Console(stderr=True), disable=not progress) as bar:
        bar_id = bar.add_task("", total=len(tasks))

        def collect(index: int, result: Any) -> None:
            """Pass a result on, and strike its task from `remaining`."""
            on_result(index, result)
            del remaining[index]
            bar.advance(bar_id)

        try:
            if executor is None:
                _run_here_until_a_pool_pays(tasks, collect)
            else:
                _run_on_executor(executor, remaining, collect)
            for _ in range(_MAX_POOLS):
                if remaining:
                    with _process_pool(_worker_count(len(remaining))) as pool:
                        _run_on_executor(pool, remaining, collect)
            _run_in_isolation(remaining, collect)
        except KeyboardInterrupt:
            return False
    return True


def _run_here_until_a_pool_pays(tasks: Sequence[Task], collect: Collector) -> None:
    """Run the tasks in order in this process, and stop once the rest would take long."""
    start_time = perf_counter()
    for index, task in enumerate(tasks):
        remaining_count = len(tasks) - index
        seconds_per_task = (perf_counter() - start_time) / max(index, 1)
        seconds_left = seconds_per_task * remaining_count
        if _worker_count(remaining_count) > 1 and seconds_left > _MIN_SECONDS_FOR_POOL:
            return
        collect(index, _result_or_exception(task))


def _run_in_isolation(remaining: Mapping[int, Task], collect: Collector) -> None:
    """Give each remaining task a process of its own, since one of them kills its process.

    `collect` must remove the task that it is called for from `remaining`.
    """
    for index, task in list(remaining.items()):
        with _process_pool(1) as pool:
            _run_on_executor(pool, {index: task}, collect)
        if index in remaining:
            collect(index, BrokenExecutor("its process died, also when it ran alone"))


def _run_on_executor(executor: Executor, tasks: Mapping[int, Task], collect: Collector) -> None:
    """Run tasks on an executor. Those that are lost with a dead worker are left uncollected."""
    pending: dict[Future[Any], int] = {}

    def collect_future(future: Future[Any]) -> None:
        """Collect the outcome of a finished future, unless its task did not run to the end."""
        index = pending.pop(future)
        if not future.cancelled() and not isinstance(future.exception(), BrokenExecutor):
            collect(index, future.exception() or future.result())

    try:
        with suppress(BrokenExecutor):
            for index, task in list(tasks.items()):
                pending[executor.submit(_run_single_threaded, task)] = index
        for future in as_completed(list(pending)):
            collect_future(future)
    except KeyboardInterrupt:
        is_loky_pool = type(executor).__module__.startswith("loky")
        for future in list(pending):
            if future.done() and not future.cancelled() and future.exception() is None:
                collect_future(future)
            elif not is_loky_pool:  # the pools of this module are killed instead
                future.cancel()
        raise


class SharedQueue(Generic[Key]):
    """Named tasks that this process and a second one take from the same queue.

    Attributes
    ----------
    tasks : mapping
        Every task, by its name.
    waiting : deque
        The names of the tasks that neither process has taken.
    delegated : dict
        The futures of the tasks that the second process has taken, until they are collected.
    closed : threading.Event
        It is set once the main thread has stopped collecting.
    lock : threading.Lock
        It guards each change to `waiting`, `delegated` and `closed`.
    """

    def __init__(self, tasks: Mapping[Key, Task], lock: threading.Lock) -> None:
        """Queue the tasks in their order."""
        self.tasks = tasks
        self.waiting = deque(tasks)
        self.delegated: dict[Key, Future[Any]] = {}
        self.closed = threading.Event()
        self.lock = lock

    def __len__(self) -> int:
        """Count the tasks that the main thread has yet to take."""
        return len(self.waiting) + len(self.delegated)

    def finish(
        self,
        on_result: Callable[[Key, Any], None],
        progress: bool = False,
        while_idle: Task | None = None,
    ) -> bool:
        """Run the waiting tasks here, and pass the name and result of every task to `on_result`.

        A task that fails in the second process is repeated here, where its error is raised.
        `while_idle` is called before each wait for that process. Return False if Ctrl-C cut the
        work short.
        """
        with _spinner(progress) as bar:
            bar_id = bar.add_task("", total=len(self.tasks))
            try:
                for name, future in iter(self.take_next, None):
                    finished_count = len(self.tasks) - len(self) - 1
                    bar.update(bar_id, description=str(name), completed=finished_count)
                    if while_idle and future and not future.done():
                        while_idle()
                    on_result(name, self.result_of(name, future))
            except KeyboardInterrupt:
                for name, result in self.finished_results():
                    on_result(name, result)
                return False
            finally:
                self.close()
        return True

    def take_next(self) -> tuple[Key, Future[Any] | None] | None:
        """Return the next name for the main thread, with its future if the task was delegated.

        Waiting tasks come first, so that this process idles only when there is nothing to run.
        Return None once every task has been taken.
        """
        with self.lock:
            if self.waiting:
                return self.waiting.popleft(), None
            if self.delegated:
                return self.delegated.popitem()
            return None

    def delegate_next(self, pool: Executor) -> Future[Any]:
        """Submit the first waiting task to `pool`, or raise `IndexError` if none is waiting."""
        with self.lock:
            # The task leaves the queue only after the pool has accepted it.
            future = pool.submit(_run_single_threaded, self.tasks[self.waiting[0]])
            self.delegated[self.waiting.popleft()] = future
        return future

    def result_of(self, name: Key, future: Future[Any] | None) -> Any:
        """Return the second process's result if it gets one, and otherwise run the task here."""
        if future is None or future.exception() is not None:
            return _run_single_threaded(self.tasks[name])
        return future.result()

    def finished_results(self) -> Iterator[tuple[Key, Any]]:
        """Yield the name and result of each delegated task that has succeeded, without waiting."""
        for name, future in list(self.delegated.items()):
            if future.done() and future.exception() is None:
                yield name, future.result()

    def close(self) -> None:
        """Stop the second process from taking any more tasks."""
        with self.lock:
            self.closed.set()
            self.waiting.clear()


class SecondProcess(ExitStack):
    """A process that starts once there is work to share, and is killed after its ``with`` block."""

    def __init__(self, at_once: bool = False) -> None:
        """Start no process yet. With `at_once`, the first queue starts it without any delay."""
        super().__init__()
        self._delay = 0 if at_once else _SECOND_PROCESS_DELAY
        self._pool: Executor | None = None
        self._lock = threading.Lock()  # all queues share it, so that only one creates the pool

    def start(self, tasks: Mapping[Key, Task]) -> SharedQueue[Key]:
        """Queue a few named tasks of unknown length, and return at once.

        The second process takes the next one whenever it is free. By default it is started only
        if the queue is still open after a while. This process joins in by `SharedQueue.finish`.
        """
        queue = SharedQueue(tasks, self._lock)
        self.callback(queue.close)
        thread_pools()  # this could deadlock with the imports of the thread, so it comes first
        threading.Thread(target=self._delegate_tasks, args=(queue,), daemon=True).start()
        return queue

    def _delegate_tasks(self, queue: SharedQueue[Key]) -> None:
        """Feed the second process one task at a time. This runs in a background thread."""
        delay = self._delay if self._pool is None else 0
        if queue.closed.wait(delay) or _worker_count(len(queue.waiting) + 1) < 2:
            return
        # An exception means that the queue is empty, the pool was closed, or its process died.
        with suppress(Exception):
            with self._lock:
                if queue.closed.is_set():
                    return
                if self._pool is None:
                    self._pool = self.enter_context(_process_pool(1))
                pool = self._pool
                _block_ctrl_c()
                # This trivial task returns once the process has done its imports, and is free.
                future = pool.submit(int)
            while future.exception() is None:  # the call waits for the future
                future = queue.delegate_next(pool)


def _spinner(visible: bool) -> Progress:
    """Return a progress display that names the current task, and vanishes at the end."""
    return Progress(
        SpinnerColumn(),
        MofNCompleteColumn(),
        TimeElapsedColumn(),
        TextColumn("{task.description}", markup=False),
        console=Console(stderr=True),
        disable=not visible,
        transient=True,
    )


def _run_single_threaded(task: Task) -> Any:
    """Return the result of a task, computed with one BLAS thread."""
    with single_threaded():
        return task()


def _result_or_exception(task: Task) -> Any:
    """Return a task's result or its exception, so that one failure does not stop the others."""
    try:
        return _run_single_threaded(task)
    except Exception as error:
        return error


def _worker_count(task_count: int) -> int:
    """Return the number of processes that can work on this many tasks at once, at least one."""
    import loky

    return max(min(loky.cpu_count(), task_count), 1)


@contextmanager
def _process_pool(worker_count: int) -> Iterator[Executor]:
    """Yield a pool of processes that ignore Ctrl-C, and kill them afterwards."""
    import loky

    pool = loky.ProcessPoolExecutor(worker_count, initializer=_prepare_worker)
    try:
        yield pool
    finally:
        pool.shutdown(kill_workers=True)


def _prepare_worker() -> None:
    """Make a worker process ignore Ctrl-C, which the main process handles, and collect rarely."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    collect_garbage_rarely()


def collect_garbage_rarely() -> None:
    """Keep the garbage collector from scanning the libraries' objects again and again.

    The setting lasts, so it is only for a process that is ours: a worker, or the command line.
    """
    gc.freeze()
    gc.set_threshold(_ALLOCATIONS_PER_COLLECTION)


def _block_ctrl_c() -> None:
    """Block Ctrl-C in this thread, and so in the processes it starts, until they can ignore it."""
    if hasattr(signal, "pthread_sigmask"):
        from multiprocessing import resource_tracker

        resource_tracker.ensure_running()  # loky would start it later, which unblocks the signal
        signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])


@contextmanager
def _ctrl_c_ignored() -> Iterator[None]:
    """Ignore Ctrl-C within a block, so that the processes it starts print no traceback for it.

    Only the main thread can set a signal handler. In any other, this does nothing.
    """
    previous_handler = None
    if threading.current_thread() is threading.main_thread():
        previous_handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        yield
    finally:
        if previous_handler is not None:
            signal.signal(signal.SIGINT, previous_handler)


@contextmanager
def dask_executor(address: str | None = None, *, workers: int | None = None) -> Iterator[Executor]:
    """Open an executor on a Dask cluster, for use in a ``with`` block.

    It needs the ``dask`` extra, and a remote cluster needs polyrobust on its workers.

    Parameters
    ----------
    address : str, optional
        The address of a running Dask scheduler. By default a cluster of single-threaded processes
        is started on this machine, and is closed at the end of the block.
    workers : int, optional
        The number of processes in that local cluster, which Dask chooses by default. It is ignored
        if there is an `address`.

    Yields
    ------
    concurrent.futures.Executor
        The `executor` argument for `sweep` or `monte_carlo`.

    Raises
    ------
    ValueError
        If Dask is not installed.

    See Also
    --------
    sweep : Design at every combination of some settings.
    monte_carlo : Simulate one controller on plants drawn at random.

    Examples
    --------
    A cluster within this process stands in for a remote one here.

    >>> import statespace_bridge as ssb
    >>> from distributed import LocalCluster
    >>> study = ssb.Study.from_dict({
    ...     "plant": {"dt": 0.1, "b": [0, [0.9, 1.1]], "a": [1, -0.9]},
    ...     "controllers": [{"name": "PI", "kp": 0.4, "ki": 1}],
    ... })
    >>> cluster = LocalCluster(
    ...     n_workers=1, processes=False, protocol="tcp", host="127.0.0.1", dashboard_address=None
    ... )
    >>> with cluster, ssb.dask_executor(cluster.scheduler_address) as executor:
    ...     points = ssb.monte_carlo(study, "PI", runs=5, executor=executor)
    >>> [record["status"] for record in points.records]
    ['ran', 'ran', 'ran', 'ran', 'ran']
    """
    try:
        from distributed import Client
    except ImportError:
        raise ValueError(
            "Dask is not installed: install polyrobust with its 'dask' extra"
        ) from None
    if address:
        client = Client(address, set_as_default=False)
    else:
        with _ctrl_c_ignored():
            client = Client(
                address,
                set_as_default=False,
                n_workers=workers,
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address=None,
            )
    with client:
        yield client.get_executor(pure=False)
