"""Running a sweep's chunks, on threads or on a Dask cluster. Each yields results as they finish."""

from __future__ import annotations

import queue
import threading
from collections.abc import Generator, Mapping
from typing import Any

from ..arguments import optional
from ..errors import ModelError, SimulationError
from .task import run_chunk

Finished = Generator[tuple[int, list[dict[str, Any]]], None, None]


class _Abandoned(Exception):
    """Nobody is waiting for the result any more."""


def on_threads(study: str, chunks: Mapping[int, Any], threads: int) -> Finished:
    """Give each thread whole chunks. With fewer chunks than threads, the runs of a point share the rest."""
    waiting, stop = list(chunks)[::-1], threading.Event()
    finished: queue.Queue[Any] = queue.Queue()

    def heed(done: float) -> None:
        if stop.is_set():
            raise _Abandoned

    def work() -> None:
        try:
            while not stop.is_set():
                with lock:
                    if not waiting:
                        return
                    number = waiting.pop()
                finished.put((number, run_chunk(study, chunks[number], max(threads // len(chunks), 1), heed)))
        except BaseException as error:
            finished.put(error)

    lock = threading.Lock()
    try:
        for _ in range(min(threads, len(chunks))):
            threading.Thread(target=work, daemon=True).start()
        for _ in chunks:
            if isinstance(result := finished.get(), BaseException):
                raise result
            yield result
    finally:
        stop.set()


def on_dask(study: str, chunks: Mapping[int, Any], client: Any) -> Finished:
    """Dask runs a chunk again if its worker dies, and it then gives the same numbers."""
    distributed = optional("distributed", "dask")
    if not isinstance(client, distributed.Client):
        raise ModelError("client must be a dask.distributed.Client.")
    futures = {
        client.submit(run_chunk, study, points, pure=False): number for number, points in chunks.items()
    }
    try:
        for future, records in distributed.as_completed(list(futures), with_results=True):
            yield futures.pop(future), records
    except distributed.KilledWorker as error:
        raise SimulationError(f"One chunk keeps killing its workers; they may lack memory. {error}") from None
    finally:
        if futures and client.status == "running":
            client.cancel(list(futures))
