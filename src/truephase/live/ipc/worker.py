"""The main loop of the monitor's child processes: each feeder's analysis, and the storage.

They are apart from the relay so that no fit, disk or page can delay a published frame. Each ends
when its standard input does, so none can outlive the relay.
"""

import logging
import os
import pickle
import queue
import signal
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from logging.handlers import QueueHandler
from types import SimpleNamespace
from typing import Any, BinaryIO

from threadpoolctl import threadpool_limits

from truephase.errors import InputError
from truephase.live.ipc.messages import LENGTH_BYTES, Taken, packed

log = logging.getLogger("truephase")

_IDLE_S = 0.25
_ROLES = {
    "analysis": ("truephase.live.analysis.process", "AnalysisProcess"),
    "storage": ("truephase.live.storage_process", "StorageProcess"),
}


def _read_all(source: BinaryIO, inbox: "queue.Queue[Any]") -> None:
    while len(head := source.read(LENGTH_BYTES)) == LENGTH_BYTES:
        if len(body := source.read(int.from_bytes(head))) < int.from_bytes(head):
            break
        inbox.put(pickle.loads(body))
    inbox.put(None)


def _serve(helper: Any, inbox: "queue.Queue[Any]", answer: Callable[[Any], None]) -> None:
    """A helper has `ready`, and `take`, `tend` and `finish`, which each return a `Taken`."""
    answer(helper.ready())
    while True:
        try:
            if (message := inbox.get(timeout=_IDLE_S)) is None:
                break
            answer(helper.take(message))
        except queue.Empty:
            answer(Taken())
        if chores := helper.tend():
            answer(chores)
    answer(helper.finish())


def main(role: str) -> None:
    for name in ("SIGINT", "SIGTERM", "SIGHUP"):
        with suppress(AttributeError):
            signal.signal(getattr(signal, name), signal.SIG_IGN)
    pipe = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # Nothing that a library prints may get into the pipe.
    writing = threading.Lock()

    def answer(message: Any) -> None:
        with writing, suppress(OSError):  # The relay may have been killed.
            pipe.write(packed(message))
            pipe.flush()

    logging.getLogger().addHandler(QueueHandler(SimpleNamespace(put_nowait=answer)))
    logging.captureWarnings(True)
    log.setLevel(logging.INFO)
    with suppress(AttributeError, OSError):
        os.nice(5)  # Where cores are few, frames come first.
    make = getattr(import_module(_ROLES[role][0]), _ROLES[role][1])
    inbox: queue.Queue[Any] = queue.Queue()
    threading.Thread(
        target=_read_all, args=(os.fdopen(os.dup(0), "rb"), inbox), daemon=True
    ).start()
    if (brief := inbox.get()) is None:
        return
    try:
        with threadpool_limits(1, "blas"):
            _serve(make(brief), inbox, answer)
    except InputError as error:
        answer(error)


if __name__ == "__main__":
    main(sys.argv[1])
