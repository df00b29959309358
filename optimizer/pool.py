"""Shares work among processes.

On Linux they are forked, and inherit the model and the libraries, which saves more time than most solving
takes. Elsewhere loky starts fresh interpreters and keeps them for the next call. Unlike the standard
library's spawn, it sends closures, and does not run the user's script again in each worker.
"""

import functools
import gc
import math
import multiprocessing
import os
import pickle
import signal
import sys
import tempfile
import threading
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

from threadpoolctl import threadpool_limits

from flowmod.base.cores import core_count
from flowmod.base.heap import keep_freed_memory, release_freed_memory
from flowmod.errors import JobError

Task = TypeVar("Task")
Result = TypeVar("Result")
_Pool = tuple[Executor, Callable[[Any], Any]]  # with the function that its workers call on a task

IDLE_WORKER_S = 60  # after which a spawned worker ends
PARENT_POLL_S = 0.5
RESTING_S = 0.5  # after which an idle worker gives back the memory that it has freed

_inherited: Callable[[Any], Any]  # set in each forked worker
_is_worker = False
_idle_since = math.inf  # by the monotonic clock, in a worker whose last task has left memory to give back


def worker_count(workers: int | None) -> int:
    """How many processes to use. A worker starts none of its own."""
    return 1 if _is_worker or multiprocessing.current_process().daemon else workers or core_count()


@contextmanager
def process_map(
    work: Callable[[Task], Result], workers: int
) -> Iterator[Callable[[Iterable[Task]], Iterator[Result]]]:
    """Yield a function that maps `work` over tasks, in order.

    `work` goes to each worker once. It may be a closure, but all that it holds must pickle: no open EPANET
    project or factorisation. An exception, Ctrl-C too, ends the workers at once.
    """
    with threadpool_limits(1):
        if workers < 2:
            yield lambda tasks: map(work, tasks)
            return
        start = _forked if _may_fork() else _spawned
        with (
            tempfile.TemporaryDirectory(prefix="flowmod-", ignore_cleanup_errors=True) as scratch,
            start(work, workers, scratch) as (pool, call),
        ):

            def run(tasks: Iterable[Task]) -> Iterator[Result]:
                with warnings.catch_warnings(
                    action="ignore", category=DeprecationWarning
                ):  # of threads' locks
                    futures = [pool.submit(call, task) for task in tasks][::-1]
                return (futures.pop().result() for _ in range(len(futures)))

            try:
                yield run
            except BrokenProcessPool:
                raise JobError("a worker was killed, perhaps for want of memory; try --workers 1") from None


def _may_fork() -> bool:
    method = os.environ.get("FLOWMOD_START_METHOD") or multiprocessing.get_start_method(allow_none=True)
    return sys.platform == "linux" and hasattr(os, "fork") and method in (None, "fork")


@contextmanager
def _forked(work: Callable[[Any], Any], workers: int, scratch: str) -> Iterator[_Pool]:
    release_freed_memory()
    pool = ProcessPoolExecutor(workers, multiprocessing.get_context("fork"), _inherit, (work, scratch))
    try:
        yield pool, _call_inherited
    except BaseException:
        for process in list(pool._processes.values()):
            process.kill()
        raise
    finally:
        pool.shutdown(cancel_futures=True)


def _inherit(work: Callable[[Any], Any], scratch: str) -> None:
    global _inherited
    _inherited, tempfile.tempdir = work, scratch
    keep_freed_memory()
    gc.freeze()  # or the collector would write to every page that is shared with the parent
    _start_worker()


def _call_inherited(task: Any) -> Any:
    global _idle_since
    _idle_since = math.inf
    try:
        return _inherited(task)
    finally:
        _idle_since = time.monotonic()


@contextmanager
def _spawned(work: Callable[[Any], Any], workers: int, scratch: str) -> Iterator[_Pool]:
    import cloudpickle
    import loky

    (path := Path(scratch, "work.pickle")).write_bytes(cloudpickle.dumps(work))
    pool = loky.get_reusable_executor(workers, timeout=IDLE_WORKER_S, initializer=_start_worker)
    try:
        yield pool, functools.partial(_call_stored, path)
    except BaseException:
        pool.shutdown(kill_workers=True)
        raise


def _call_stored(path: Path, task: Any) -> Any:
    return _stored_work(path)(task)


@functools.lru_cache(maxsize=1)
def _stored_work(path: Path) -> Any:
    tempfile.tempdir = str(path.parent)
    work = pickle.loads(path.read_bytes())
    threadpool_limits(1)
    return work


def _start_worker() -> None:
    """The parent answers Ctrl-C, and removes the workers' scratch files. No worker outlives it."""
    global _is_worker
    _is_worker = True
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    threading.Thread(target=_watch, args=(os.getppid(),), daemon=True).start()


def _watch(parent: int) -> None:
    global _idle_since
    while os.getppid() == parent:
        time.sleep(PARENT_POLL_S)
        if time.monotonic() - _idle_since > RESTING_S:
            _idle_since = math.inf
            release_freed_memory()
    os._exit(1)
