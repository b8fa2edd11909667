"""Commands on live streams: monitor, replay and export."""

import logging
import os
import signal
from collections.abc import Coroutine
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Argument, Option

import truephase
from truephase.cli import options
from truephase.cli.printing import printable, say

if TYPE_CHECKING:
    from truephase.live.monitor import Endpoints

app = typer.Typer()

IdCode = Annotated[int, Option("--id", metavar="N", help="The served stream's ID code.")]


class _PlainFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return printable(super().format(record))


def run_until_stopped(work: Coroutine[Any, Any, Any]) -> None:
    """Log to standard error, and take Ctrl-C or SIGTERM as the request for a clean stop."""
    import asyncio

    handler, log = logging.StreamHandler(), logging.getLogger("truephase")
    handler.setFormatter(_PlainFormatter("%(asctime)s %(levelname)s %(message)s"))
    log.addHandler(handler)
    log.setLevel(logging.INFO)

    async def stoppable() -> None:
        task, loop = asyncio.ensure_future(work), asyncio.get_running_loop()
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(
                number, lambda *_: task.cancelling() or loop.call_soon_threadsafe(task.cancel)
            )
        with suppress(asyncio.CancelledError):
            await task

    asyncio.run(stoppable())


def announce(endpoints: "Endpoints") -> None:
    if endpoints.publish:
        say(f"Publishing on {endpoints.publish}")
    if endpoints.http:
        say(f"Dashboard at http://{endpoints.http}/")
    say("Monitoring; Ctrl-C stops it.")


@app.command(context_settings={"allow_extra_args": True})
def monitor(
    context: typer.Context,
    site: options.SiteFile,
    source: Annotated[
        list[str],
        Option(
            metavar="tcp://HOST:PORT...",
            help="PMUs or concentrators; also udp://. Add ?id=N for an ID code.",
        ),
    ],
    out: options.OutFolder,
    meters: options.Meters = None,
    status: options.Status = None,
    calibration: options.CalibrationFile = None,
    publish: Annotated[
        str | None, Option(metavar="HOST:PORT", help="Serve the repaired stream here.")
    ] = None,
    id_code: IdCode = 1,
    http: Annotated[
        str | None,
        Option(metavar="HOST:PORT", help="The dashboard; off loopback, set TRUEPHASE_TOKEN."),
    ] = None,
    webhook: Annotated[
        str | None, Option(metavar="URL", envvar="TRUEPHASE_WEBHOOK", help="Post each alarm here.")
    ] = None,
    window: options.Window = 1.0,
    false_alarm_rate: options.FalseAlarmRate = 1e-4,
    wait: Annotated[
        float, Option(metavar="SECONDS", help="The longest wait for a source's frame.")
    ] = 0.25,
    retention_days: Annotated[
        float, Option(metavar="DAYS", help="How long offsets are kept.")
    ] = 30.0,
) -> None:
    """Judge and repair live C37.118 streams, with alarms and a dashboard."""
    run_until_stopped(
        truephase.monitor(
            site,
            [*source, *context.args],
            out=out,
            meters=meters,
            status=status,
            calibration=calibration,
            settings=truephase.Settings(window_s=window, false_alarm_rate=false_alarm_rate),
            publish=publish,
            id_code=id_code,
            http=http,
            token=os.environ.get("TRUEPHASE_TOKEN") or None,
            webhook=webhook,
            wait_s=wait,
            retention_days=retention_days,
            on_ready=announce,
        )
    )


@app.command()
def replay(
    site: options.SiteFile,
    recording: options.Recordings,
    listen: Annotated[str, Option(metavar="HOST:PORT", help="Where to serve.")] = "127.0.0.1:4712",
    speed: Annotated[float, Option(help="Times real time; 0 is as fast as it is read.")] = 1.0,
    id_code: IdCode = 1,
) -> None:
    """Serve a recording as a C37.118 stream."""
    run_until_stopped(
        truephase.replay(
            site,
            recording,
            listen=listen,
            speed=speed,
            id_code=id_code,
            on_ready=lambda address: say(f"Serving on {address}"),
        )
    )


@app.command()
def export(
    folder: Annotated[Path, Argument(metavar="DIR", help="A monitor's --out folder.")],
    out: Annotated[
        Path | None, Option(metavar="DIR", help="Where to write; by default the same.")
    ] = None,
) -> None:
    """Write a monitor's database as offsets.csv and events.csv."""
    say(f"Wrote offsets.csv and events.csv in {truephase.export(folder, out=out)}.")
