"""Worker processes that never outlive the command or the service that started them."""

import gc
import multiprocessing
import os
import signal
import threading
from concurrent.futures import ProcessPoolExecutor

_OBJECTS_A_COLLECTION = 50_000  # at the usual 700, searching for garbage takes a quarter of a worker's start


def start_workers(count: int, method: str) -> ProcessPoolExecutor:
    return ProcessPoolExecutor(count, multiprocessing.get_context(method), _follow_parent)


def kill_workers(workers: ProcessPoolExecutor) -> None:
    """Without waiting for their searches to end."""
    processes = list((workers._processes or {}).values())  # Python has no public way to these before 3.14
    workers.shutdown(wait=False, cancel_futures=True)
    for process in processes:
        process.kill()


def _follow_parent() -> None:
    """A worker leaves Ctrl-C to its parent, and ends with it even if that is killed."""

    def end_with_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    gc.set_threshold(_OBJECTS_A_COLLECTION)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=end_with_parent, daemon=True).start()
