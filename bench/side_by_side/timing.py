"""Clocks, and a process of its own for whatever must be stopped or weighed."""

import multiprocessing
import re
import time
from pathlib import Path


def timed(work, repeats=1):
    """The least time, and the result."""
    best = float("inf")
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        best = min(best, time.perf_counter() - start)
    return best, result


def memory(field):
    """In bytes, on Linux: "VmRSS" now, or "VmHWM" at the peak."""
    return 1024 * int(re.search(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[1])


def _serve(pipe, prepare, arguments):
    work = prepare(*arguments)
    Path("/proc/self/clear_refs").write_text("5")  # the peak starts again from here
    before = memory("VmRSS")
    pipe.send(None)
    try:
        pipe.send((*timed(work), memory("VmHWM") - before))
    except Exception as error:
        pipe.send(type(error).__name__)


def apart(prepare, *arguments, limit=None):
    """Time ``prepare(*arguments)()`` in a new process, without the preparing.

    Return the seconds, the result and the memory that it added; or why there are none.
    """
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    (process := context.Process(target=_serve, args=(theirs, prepare, arguments))).start()
    theirs.close()
    try:
        ours.recv()
        return ours.recv() if ours.poll(limit) else f"over {limit} s"
    except EOFError:
        return "crashed"
    finally:
        process.kill()
        process.join()
