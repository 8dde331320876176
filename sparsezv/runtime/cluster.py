"""Tasks on a Dask cluster, whose warnings and errors reach the caller as if they had run there."""

import math
import os
import platform
import time
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import partial
from typing import Any, NamedTuple

from sparsezv.errors import InputError, OutOfTimeError, SparseZVError, SparseZVWarning

from .progress import checkpoint

_POLL = 2.0  # seconds between looks at the workers; trades the scheduler's load against silence
_FETCH = 60.0  # seconds for a finished result to arrive, before it is asked for again

_Warned = dict[tuple[str, type[Warning]], None]
_warned = ContextVar[_Warned | None]("warned", default=None)


class _Outcome(NamedTuple):
    value: Any
    error: Exception | None
    warned: _Warned


def require_client(client: Any) -> None:
    if client is not None and not hasattr(client, "submit"):
        raise InputError(f"client must be a dask.distributed.Client, not {client!r}")


@contextmanager
def _talking() -> Iterator[None]:
    """A task returns its own errors, so any other is the cluster's. Dask's have no common class."""
    try:
        yield
    except (SparseZVError, Warning):
        raise
    except Exception as error:
        cause = " ".join(f"{type(error).__name__} {error}".split())
        raise SparseZVError(f"the Dask cluster failed or was lost ({cause:.300})") from error


class Cluster:
    """It waits for workers, which may be queued, but not beyond `seconds` from now."""

    def __init__(self, client: Any, seconds: float | None = None) -> None:
        self._client, self._deadline = client, time.monotonic() + (seconds or math.inf)
        self._given: _Warned = {}

    def threads(self) -> int:
        with _talking():
            return int(sum(self._client.nthreads().values()))

    def share(self, make: Callable[..., Any], *arguments: Any) -> Any:
        """An argument for many tasks. As the result of a task it reaches each worker once, and the
        scheduler can make it again if the workers that hold it are lost."""
        with _talking(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return self._client.submit(make, *arguments, pure=False)

    def submit(self, work: Callable[..., Any], *arguments: Any) -> "Task":
        with _talking():
            task = partial(_on_worker, _process(), work)
            return Task(self, self._client.submit(task, *arguments, pure=False))

    def _warn(self, message: str, category: type[Warning] = SparseZVWarning) -> None:
        if (message, category) not in self._given:
            self._given[message, category] = None
            warnings.warn(message, category, stacklevel=4)

    def _wait_for(self, future: Any) -> Any:
        while True:
            with _talking(), suppress(TimeoutError):
                return future.result(_FETCH if future.done() else _POLL)
            checkpoint("waiting for the Dask cluster")
            if not self.threads():
                if time.monotonic() > self._deadline:
                    raise OutOfTimeError("the time passed, and the Dask cluster has no workers")
                self._warn("the Dask cluster has no workers; waiting until one joins")


class Task(NamedTuple):
    cluster: Cluster
    future: Any

    def result(self) -> Any:
        value, error, warned = self.cluster._wait_for(self.future)
        for each in warned:
            self.cluster._warn(*each)
        if error is not None:
            raise error
        return value

    def cancel(self) -> None:
        """Dask cancels what no client wants. This does not wait for a scheduler that is lost."""
        self.future.release()


def _process() -> tuple[str, int]:
    return platform.node(), os.getpid()


def _on_worker(caller: tuple[str, int], work: Callable[..., Any], *arguments: Any) -> _Outcome:
    """``warnings.catch_warnings`` would mix up the tasks on a worker's threads."""
    if caller != _process():
        warnings.simplefilter("always", SparseZVWarning)
        if getattr(warnings.showwarning, "func", None) is not _keep:
            warnings.showwarning = partial(_keep, warnings.showwarning)
    token = _warned.set(warned := _Warned())
    try:
        return _Outcome(work(*arguments), None, warned)
    except Exception as error:
        if not isinstance(error, SparseZVError):
            error.add_note(f"On a Dask worker:\n{traceback.format_exc()}")
        return _Outcome(None, error, warned)
    finally:
        _warned.reset(token)


def _keep(show: Any, message: Warning | str, category: type[Warning], *place: Any) -> None:
    if (warned := _warned.get()) is None:
        show(message, category, *place)
    else:
        warned[str(message), category] = None
