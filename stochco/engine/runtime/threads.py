"""The threads that kernels run on."""

from __future__ import annotations

import queue
import threading
import weakref
from collections.abc import Callable, Sequence

from .job import CANCEL, DONE, Job

_POLL = 0.1
"""Seconds between reports of progress."""


class ThreadPool:
    """Threads that wait for tasks until the pool is closed or discarded.

    They are daemons, unlike those of `concurrent.futures`, so a long simulation never keeps Python alive.
    """

    def __init__(self) -> None:
        self._tasks: queue.SimpleQueue = queue.SimpleQueue()
        self._size = 0
        self.close = weakref.finalize(self, self._tasks.put, None)

    def run(self, tasks: Sequence[Callable], job: Job, report: Callable[[int], None] | None) -> None:
        """Run a job's tasks, each on a thread. The caller only waits, so it can report and hear Ctrl-C."""
        errors: list[BaseException] = []
        finished = threading.Semaphore(0)
        try:
            while self._size < len(tasks):
                threading.Thread(target=_serve, args=(self._tasks,), daemon=True).start()
                self._size += 1
            for task in tasks:
                self._tasks.put((task, errors, finished))
            waiting = len(tasks)
            while waiting:
                waiting -= finished.acquire(timeout=_POLL)
                if errors:
                    raise errors[0]
                if report:
                    report(job.first + int(job.control[DONE]))
        except BaseException:
            job.control[CANCEL] = 1
            raise


def _serve(tasks: queue.SimpleQueue) -> None:
    for task, errors, finished in iter(tasks.get, None):
        try:
            task()
        except BaseException as error:
            errors.append(error)
        finished.release()
    tasks.put(None)  # Pass the signal to close on to the next thread.
