"""The connection to a Dask cluster."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from sparsezv.errors import InputError, missing_extra


@contextmanager
def client_at(address: str | None) -> Iterator[Any]:
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise missing_extra("dask", "--scheduler") from None
    try:
        client = Client(address, timeout=10)
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(f"cannot reach a Dask scheduler at {address}: {error}") from None
    logging.disable(logging.ERROR)  # Dask would log tracebacks for a loss that we report
    try:
        with client:
            yield client
    finally:
        logging.disable(logging.NOTSET)
