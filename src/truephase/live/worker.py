"""The monitor's second process, which runs the analyst and serves HTTP.

It is apart from the relay so that no fit, however long, can delay a published frame. It ends
when its standard input does, so it cannot outlive the relay.
"""

import logging
import os
import pickle
import queue
import signal
import sqlite3
import threading
from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from logging.handlers import QueueHandler
from types import SimpleNamespace
from typing import Any, BinaryIO

from threadpoolctl import threadpool_limits

from truephase.errors import InputError, missing_extra
from truephase.live.analyst import POLL_S, Analyst
from truephase.live.messages import LENGTH_BYTES, Brief, Ready, RelayStatus, Taken, packed
from truephase.live.store import Store

log = logging.getLogger("truephase")


def _read_all(source: BinaryIO, inbox: "queue.Queue[Any]") -> None:
    while len(head := source.read(LENGTH_BYTES)) == LENGTH_BYTES:
        if len(body := source.read(int.from_bytes(head))) < int.from_bytes(head):
            break
        inbox.put(pickle.loads(body))
    inbox.put(None)


def _claim(brief: Brief) -> sqlite3.Connection:
    """Keep a second monitor out of the folder. The lock goes with the process, however it ends."""
    try:
        brief.out.mkdir(parents=True, exist_ok=True)
        lock = sqlite3.connect(brief.out / "monitor.lock", timeout=8)
        lock.execute("PRAGMA journal_mode = OFF")
        lock.execute("BEGIN EXCLUSIVE")
    except (OSError, sqlite3.Error) as error:
        raise InputError(
            f"{brief.out}: {error}. Stop the monitor that uses it, or choose another --out."
        ) from error
    return lock


def _serve(brief: Brief, inbox: "queue.Queue[Any]", answer: Callable[[Any], None]) -> None:
    with ExitStack() as stack:
        stack.enter_context(closing(_claim(brief)))
        analyst = Analyst(brief, stack.enter_context(closing(Store(brief.out, writes=True))))
        address = None
        if brief.http is not None:
            try:
                from truephase.live.web import serving
            except ImportError as error:
                raise missing_extra("--http", "live") from error
            address = stack.enter_context(serving(analyst.board, brief.http, brief.token))
        answer(Ready(address, analyst.engine.errors.angle_sigma_rad, analyst.engine.errors.scatter))
        while True:
            try:
                message = inbox.get(timeout=POLL_S / 2)
            except queue.Empty:
                message = analyst.board.relay
            if message is None:
                break
            if isinstance(message, RelayStatus):
                analyst.board.relay = message
            else:
                answer(Taken(1, analyst.take(message)))
            if guidance := analyst.tend():
                answer(Taken(0, guidance))
        analyst.finish()


def main() -> None:
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)
    pipe = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # Nothing that a library prints may get into the pipe.
    writing = threading.Lock()

    def answer(message: Any) -> None:
        with writing, suppress(OSError):  # The relay may have been killed.
            pipe.write(packed(message))
            pipe.flush()

    log.addHandler(QueueHandler(SimpleNamespace(put_nowait=answer)))
    log.setLevel(logging.INFO)
    inbox: queue.Queue[Any] = queue.Queue()
    threading.Thread(
        target=_read_all, args=(os.fdopen(os.dup(0), "rb"), inbox), daemon=True
    ).start()
    if (brief := inbox.get()) is None:
        return
    try:
        with threadpool_limits(1, "blas"):
            _serve(brief, inbox, answer)
    except InputError as error:
        answer(error)
    except sqlite3.Error as error:
        answer(InputError(f"{brief.out}: the database failed: {error}. Check the free space."))


if __name__ == "__main__":
    main()
