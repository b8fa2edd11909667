"""Run a helper process, and start it again when it dies or hangs."""

import asyncio
import logging
import pickle
import sys
import time
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

from truephase.errors import InputError, TruephaseError
from truephase.live.ipc.messages import LENGTH_BYTES, AnalysisConfig, Taken, packed

log = logging.getLogger("truephase")

HUNG_S = 15.0
"""A helper answers twice a second when idle. The longest single fit measured took 5 s."""
_START_S = 300.0  # A feeder of 200,000 nodes takes minutes to load.
CLOSING_S = 20.0
"""The analyses close, and then the storage. Both fit in the minute that the shipped unit allows."""
_BACK_OFF_S = (0.2, 30.0)
_MOST_UNTAKEN = 600


class Child:
    """Messages that it has not dealt with are sent again to its successor."""

    def __init__(
        self,
        role: str,
        brief: Callable[[bool], Any],
        take: Callable[[Any], None],
        descriptors: Sequence[int] = (),
    ) -> None:
        """`brief` makes the first message, given whether this is a restart; `take` gets answers."""
        self.role, self._brief, self._take, self._descriptors = role, brief, take, descriptors
        self.untaken: deque[tuple[Any, float]] = deque()
        """Each with when it was sent."""
        self.problem: str | None = None
        self.restarts = 0
        self._process: asyncio.subprocess.Process | None = None
        self._expected: int | None = None
        self._ready = self._renewing = self._progressed = self._has_run = False

    def send(self, message: Any, *, may_drop: bool = True) -> bool:
        """Return False if it is too far behind to take the message."""
        if may_drop and len(self.untaken) >= _MOST_UNTAKEN:
            return False
        self.untaken.append((message, time.monotonic()))
        if self._ready:
            self._write(message)
        return True

    def _write(self, message: Any) -> None:
        assert self._process is not None and self._process.stdin is not None
        if not self._process.stdin.is_closing():
            self._process.stdin.write(packed(message))

    async def launch(self) -> None:
        """Start the process, which loads its libraries while it waits for its brief."""
        pipe = asyncio.subprocess.PIPE
        self._process = await asyncio.create_subprocess_exec(
            *(sys.executable, "-P", "-m", "truephase.live.ipc.worker", self.role),
            stdin=pipe,
            stdout=pipe,
            limit=1 << 22,  # What an analysis process has learned comes as megabytes.
            pass_fds=self._descriptors,
        )
        self._expected = None

    async def start(self, *, again: bool = False) -> None:
        """Brief it, and wait until it is ready.

        Raises:
            TruephaseError: it cannot start.
        """
        self._write(self._brief(again))
        async with asyncio.timeout(_START_S):
            self._take(await self._receive())
        self._ready, self._progressed, self._has_run = True, False, True
        for message, _ in self.untaken:
            self._write(message)

    def renew(self) -> None:
        """Have it finish its work and give way to a new one, with a new brief."""
        if self._ready and self._process is not None and self._process.stdin is not None:
            self._ready, self._renewing = False, True
            self._process.stdin.close()

    async def run(self) -> None:
        """Pass its answers on, and keep it running, until cancelled."""
        delay_s = _BACK_OFF_S[0]
        while True:
            began = time.monotonic()
            problem = await self._listen()
            self._ready = False
            if not self._renewing:
                self.restarts += 1
                self._report(problem)
                if not self._progressed and self.untaken:  # Its next message may be what kills it.
                    self.untaken.popleft()
            self._renewing = False
            delay_s = _BACK_OFF_S[0] if time.monotonic() - began > 60 else delay_s
            while not self._ready:
                await self._end()
                await asyncio.sleep(delay_s)
                delay_s = min(2 * delay_s, _BACK_OFF_S[1])
                try:
                    await self.launch()
                    await self.start(again=True)
                except (TruephaseError, OSError) as error:
                    self._report(f"cannot start: {error}")
            self.problem = None

    def _report(self, problem: str) -> None:
        if self.problem is None:
            log.error("The monitor's %s %s; starting it again.", self.role, problem)
        self.problem = problem

    async def _listen(self) -> str:
        try:
            while True:
                is_briefed = self.untaken and isinstance(self.untaken[0][0], AnalysisConfig)
                async with asyncio.timeout(_START_S if is_briefed else HUNG_S):
                    self._note(await self._receive())
        except TimeoutError:
            return f"did not answer for {HUNG_S:g} s"
        except TruephaseError as error:
            return str(error) if isinstance(error, InputError) else "stopped"

    def _note(self, answer: Taken) -> None:
        for _ in range(answer.count):
            self.untaken.popleft()
        self._progressed |= answer.count > 0
        self._take(answer)

    async def _receive(self) -> Any:
        """Return the next answer. Its log records are logged here, and its errors raised."""
        assert self._process is not None and self._process.stdout is not None
        pipe = self._process.stdout
        while True:
            try:
                # The length is kept, so that being cancelled between the two reads loses nothing.
                if self._expected is None:
                    self._expected = int.from_bytes(await pipe.readexactly(LENGTH_BYTES))
                message = pickle.loads(await pipe.readexactly(self._expected))
            except asyncio.IncompleteReadError:
                raise TruephaseError(f"The monitor's {self.role} has stopped.") from None
            self._expected = None
            if isinstance(message, InputError):
                raise message
            if not isinstance(message, logging.LogRecord):
                return message
            if log.isEnabledFor(message.levelno):
                log.handle(message)

    async def _end(self) -> None:
        if self._process is not None:
            with suppress(ProcessLookupError):
                self._process.kill()
            await self._process.communicate()
            self._process = None

    async def close(self) -> None:
        """Let it deal with what it has been sent, if it does so in time."""
        with suppress(TimeoutError, TruephaseError, OSError):
            async with asyncio.timeout(CLOSING_S):
                if self._renewing and self._process is not None:
                    await self._listen()
                if self._has_run and self.untaken and not self._ready:  # It was between two lives.
                    await self._end()
                    await self.launch()
                    await self.start(again=True)
                if self._ready and self._process is not None and self._process.stdin is not None:
                    self._process.stdin.close()
                    await self._listen()
        self._ready = False
        await self._end()
