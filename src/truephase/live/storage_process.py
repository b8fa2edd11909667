"""The storage process: every feeder's database and alarms, and the HTTP server."""

import sqlite3
import time
from contextlib import ExitStack, closing
from pathlib import Path

from truephase.errors import InputError, missing_extra
from truephase.live.ipc.messages import (
    Closing,
    FeederSetup,
    RelayStatus,
    Report,
    StorageConfig,
    StorageReady,
    Taken,
)
from truephase.live.storage.records import FeederRecords
from truephase.measurements.overrides import Override

_TEND_EVERY_S = 0.1


def _claim(out: Path) -> sqlite3.Connection:
    """Keep a second monitor out of the folder. The lock goes with the process, however it ends."""
    try:
        out.mkdir(parents=True, exist_ok=True)
        lock = sqlite3.connect(out / "monitor.lock", timeout=8)
        lock.execute("PRAGMA journal_mode = OFF")
        lock.execute("BEGIN EXCLUSIVE")
    except (OSError, sqlite3.Error) as error:
        raise InputError(
            f"{out}: {error}. Stop the monitor that uses it, or choose another --out."
        ) from error
    return lock


class StorageProcess:
    def __init__(self, brief: StorageConfig) -> None:
        options, self._stack, self._tended_at = brief.options, ExitStack(), 0.0
        self._is_closing = False
        self.records: dict[str, FeederRecords] = {}
        for feeder in options.feeder:
            try:
                self._stack.enter_context(closing(_claim(feeder.out)))
            except InputError:
                if not brief.is_restart:
                    raise
            records = FeederRecords(feeder, options, time.time, must_open=not brief.is_restart)
            self.records[feeder.name] = records
            if feeder.name in brief.setups:
                records.take(brief.setups[feeder.name])
            for courier in records.couriers:
                courier.start()
        self._told = self._overrides()
        if brief.http_descriptor is not None:
            try:
                from truephase.live.web.app import serving
            except ImportError as error:
                raise missing_extra("--http", "live") from error
            states = [records.state for records in self.records.values()]
            self._stack.enter_context(serving(states, brief.http_descriptor, options))

    def ready(self) -> StorageReady:
        return StorageReady({name: records.remembered() for name, records in self.records.items()})

    def take(self, message: tuple[str, Report | RelayStatus | FeederSetup | Closing]) -> Taken:
        if isinstance(message[1], Closing):
            self._is_closing = True
        else:
            self.records[message[0]].take(message[1])
        return Taken(1)

    def _overrides(self) -> dict[str, tuple[Override, ...]]:
        return {name: records.state.overrides.every for name, records in self.records.items()}

    def tend(self) -> Taken | None:
        """Do the chores, and pass on the overrides that the web server's threads have taken."""
        if time.monotonic() - self._tended_at > _TEND_EVERY_S:
            self._tended_at = time.monotonic()
            for records in self.records.values():
                records.tend()
        told, self._told = self._told, self._overrides()
        changed = {name: own for name, own in self._told.items() if own != told[name]}
        return Taken(overrides=changed) if changed else None

    def finish(self) -> Taken:
        """The offsets are written only when the monitor stops, and not when it is reloaded."""
        with self._stack:
            for records in self.records.values():
                records.close(export=self._is_closing)
        return Taken()
