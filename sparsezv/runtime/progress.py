"""Progress, time limits and threads.

Python cannot interrupt compiled code, so every kernel does a bounded slice of work and its caller
calls `checkpoint` between slices. That one call reports progress, enforces the time limit and lets
Ctrl-C through.
"""

import math
import os
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar, copy_context
from typing import Any, NamedTuple, TypeAlias, TypeVar

from sparsezv.errors import OutOfMemoryError, OutOfTimeError, positive_number

T = TypeVar("T")
R = TypeVar("R")

_GRACE = 0.3  # seconds by which a time limit may be passed; a user hardly notices so few
_LEFT = "sparsezv-interruptible"
WORTH_A_THREAD = 1_000_000  # entries; waking a thread takes as long as reading a third of them

Halves: TypeAlias = Callable[[Callable[[int, int], Any]], list[Any]]


class _Job(NamedTuple):
    deadline: float = math.inf
    report: Callable[[str], None] | None = None
    announce: Callable[[str], None] | None = None
    told: list[str] | None = None  # the bounds that go before each message
    one_run: bool = False
    abandoned: tuple[threading.Event, ...] = ()
    siblings: int = 1  # threads that share the cores with this one, itself included


class _Abandoned(BaseException):
    """Ends a worker thread whose result nobody waits for."""


_job = ContextVar("job", default=_Job())  # noqa: B039 (immutable)


@contextmanager
def _amended(**changes: Any) -> Iterator[None]:
    token = _job.set(_job.get()._replace(**changes))
    try:
        yield
    finally:
        _job.reset(token)


def reporting(
    report: Callable[[str], None], announce: Callable[[str], None] | None = None
) -> AbstractContextManager[None]:
    """Send the messages of all checkpoints inside the block to `report`, and the reasons for long
    waits to `announce`."""
    return _amended(report=report, announce=announce)


def one_run() -> AbstractContextManager[None]:
    """The process ends with the block, so nothing is worth preparing for later."""
    return _amended(one_run=True)


def is_one_run() -> bool:
    return _job.get().one_run


@contextmanager
def telling() -> Iterator[None]:
    """Inside, the message of each checkpoint follows the last of `tell_bounds`. In a nested block,
    whose bounds are those of a part, that stays as it is."""
    job, told = _job.get(), [""]
    if job.told or not (report := job.report):
        with _amended(told=job.told and [""]):
            yield
        return
    with _amended(told=told, report=lambda message: report(told[0] + message)):
        yield


def tell_bounds(bounds: str) -> None:
    if told := _job.get().told:
        told[0] = f"proved: {bounds}; "


def announce(message: str) -> None:
    if listener := _job.get().announce:
        listener(message)


def checked_timeout(seconds: float | None) -> float:
    return math.inf if seconds in (None, math.inf) else positive_number(seconds, "timeout")


@contextmanager
def time_limit(seconds: float | None) -> Iterator[None]:
    """Make checkpoints inside the block raise once `seconds` have passed. An allocation that fails
    there, as small ones may under a ``ulimit``, ends it with the package's own error too."""
    deadline = time.monotonic() + checked_timeout(seconds)
    with _amended(deadline=min(_job.get().deadline, deadline)):
        try:
            yield
        except MemoryError as error:
            raise OutOfMemoryError(f"memory ran out ({error})") from None


def grace() -> AbstractContextManager[None]:
    """A moment beyond the time limit, to put together what has been proved."""
    return _amended(deadline=_job.get().deadline + _GRACE)


def seconds_left() -> float:
    return _job.get().deadline - time.monotonic()


def checkpoint(message: str) -> None:
    job = _job.get()
    if any(event.is_set() for event in job.abandoned):
        raise _Abandoned
    if time.monotonic() > job.deadline:
        raise OutOfTimeError(f"the time limit passed ({message}); raise timeout or loosen rtol")
    if job.report:
        job.report(message)


def require_time(seconds: float, message: str) -> None:
    """The checkpoint before a library call that cannot be interrupted. It raises at once if the
    call, of about `seconds`, would end well after the time limit."""
    checkpoint(message)
    if seconds > seconds_left() + _GRACE:
        raise OutOfTimeError(
            f"the time limit would pass ({message} takes about {seconds:.2g} s, and cannot be "
            "interrupted); raise timeout"
        )


def interruptibly(work: Callable[[], T], message: str) -> T:
    """Work with library calls of unknown length, which release the interpreter. It runs on a thread
    that nobody waits for after the time limit or Ctrl-C, and which ends at its next checkpoint.

    Only Python's exit waits for it, as a daemon that returns from oxidd then would crash.
    """
    abandon, result = threading.Event(), Future[T]()
    with _amended(abandoned=(*_job.get().abandoned, abandon)):
        context = copy_context()

    def run() -> None:
        try:
            result.set_result(context.run(work))
        except BaseException as error:
            result.set_exception(error)

    try:
        threading.Thread(target=run, name=_LEFT, daemon=False).start()
    except RuntimeError:  # no room for a thread
        return work()
    try:
        while not wait([result], _GRACE / 3).done:
            with _amended(report=None):
                checkpoint(message)
        return result.result()
    finally:
        abandon.set()


def is_work_left_running() -> bool:
    """Whether a thread of `interruptibly` would hold up the exit."""
    return any(thread.name == _LEFT for thread in threading.enumerate())


def cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def own_cores() -> int:
    """The share of this thread."""
    return max(cores() // _job.get().siblings, 1)


@contextmanager
def worker_threads(count: int) -> Iterator[Callable[..., Future[Any]]]:
    """A function that submits work. Whatever still runs when the block ends is stopped."""
    abandon, job = threading.Event(), _job.get()
    with _amended(abandoned=(*job.abandoned, abandon), siblings=job.siblings * count):
        context = copy_context()

    def submit(work: Callable[..., Any], *arguments: Any) -> Future[Any]:
        try:
            return pool.submit(context.copy().run, work, *arguments)
        except RuntimeError as error:
            raise OutOfMemoryError(f"memory or threads ran out ({error})") from None

    with ThreadPoolExecutor(count) as pool:
        try:
            yield submit
        finally:
            abandon.set()
            pool.shutdown(cancel_futures=True)


def in_parallel(work: Callable[[T], R], items: Iterable[T], *, worth_it: bool = True) -> list[R]:
    """``[work(item) for item in items]`` on threads, if that is `worth_it`. An error or Ctrl-C
    stops them all."""
    items = list(items)
    if (threads := min(cores(), len(items))) <= 1 or not worth_it:
        return [work(item) for item in items]
    with worker_threads(threads) as submit:
        return [future.result() for future in [submit(work, item) for item in items]]


@contextmanager
def halving(size: int, worth_it: bool) -> Iterator[Halves]:
    """A function that calls ``work(first, end)`` on the two halves of a range if that is
    `worth_it`, and otherwise on the whole. So the results do not depend on the cores."""
    if not worth_it:
        yield lambda work: [work(0, size)]
    elif own_cores() < 2:
        yield lambda work: [work(0, size // 2), work(size // 2, size)]
    else:
        with worker_threads(1) as submit:

            def halves(work: Callable[[int, int], Any]) -> list[Any]:
                later = submit(work, size // 2, size)
                return [work(0, size // 2), later.result()]

            yield halves


def in_halves(work: Callable[[int, int], R], size: int, entries: float) -> list[R]:
    """`halving`, for one piece of work that reads so many `entries`."""
    with halving(size, entries >= WORTH_A_THREAD) as halves:
        return halves(work)


def both(first: Callable[[], T], second: Callable[[], R]) -> tuple[T, R]:
    """Two different jobs in parallel."""
    jobs: list[Callable[[], Any]] = [first, second]
    a, b = in_parallel(lambda job: job(), jobs)
    return a, b
