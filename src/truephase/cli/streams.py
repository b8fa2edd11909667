"""Commands on live streams: monitor, replay, override and export."""

import gc
import json
import logging
import os
import signal
import threading
from collections.abc import Coroutine
from contextlib import suppress
from datetime import UTC, datetime
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Argument, Option

import truephase
from truephase.cli import options
from truephase.cli.printing import printable, say, table

if TYPE_CHECKING:
    from asyncio import Event

    from truephase.live.monitor import Endpoints

app = typer.Typer()

_OBJECTS_BETWEEN_COLLECTIONS = 20_000
_LAST_RESORT_S = 50.0  # After a stop is asked for. An orderly one takes 43 s at the very most.

IdCode = Annotated[int, Option("--id", metavar="N", help="The served stream's ID code.")]


class _PlainFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return printable(super().format(record))


class _JsonFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        line = {"time": time, "level": record.levelname.lower(), "message": record.getMessage()}
        return json.dumps(line | getattr(record, "facts", {}))


def run_until_stopped(
    work: Coroutine[Any, Any, Any], *, log_json: bool = False, reload: "Event | None" = None
) -> None:
    """Log to standard error. Ctrl-C or SIGTERM asks for a clean stop, and SIGHUP sets `reload`."""
    import asyncio

    handler = logging.StreamHandler()
    plain = _PlainFormatter("%(asctime)s %(levelname)s %(message)s")
    handler.setFormatter(_JsonFormatter() if log_json else plain)
    logging.getLogger().addHandler(handler)  # The libraries' warnings take the same form as ours.
    logging.captureWarnings(True)
    logging.getLogger("truephase").setLevel(logging.INFO)

    async def stoppable() -> None:
        task, loop = asyncio.ensure_future(work), asyncio.get_running_loop()
        last_resort = threading.Timer(_LAST_RESORT_S, os._exit, [1])
        last_resort.daemon = True

        def stop(*_: object) -> None:
            if not last_resort.is_alive():
                last_resort.start()
            with suppress(RuntimeError):  # The loop has closed.
                loop.call_soon_threadsafe(task.cancel)

        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, stop)
        if reload is not None and hasattr(signal, "SIGHUP"):
            signal.signal(signal.SIGHUP, lambda *_: loop.call_soon_threadsafe(reload.set))
        with suppress(asyncio.CancelledError):
            await task
        if hasattr(signal, "SIGHUP"):
            signal.signal(signal.SIGHUP, signal.SIG_IGN)

    loop_factory = None
    with suppress(ImportError):  # It takes a quarter off the cost of a packet; Windows has none.
        loop_factory = import_module("uvloop").new_event_loop
    # Frames are freed by their counts. A search for cycles would hold every one up for 50 ms.
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    with asyncio.Runner(loop_factory=loop_factory) as runner:
        runner.run(stoppable())


def announce(endpoints: "Endpoints") -> None:
    gc.freeze()  # What has been loaded by now stays for good.
    for name, address in endpoints.feeders.items():
        if address:
            say(f"Publishing on {address}" + f" for {name}" * (len(endpoints.feeders) > 1))
    if endpoints.http:
        say(f"Dashboard at http{'s' * endpoints.has_tls}://{endpoints.http}/")
    say("Monitoring; Ctrl-C stops it.")


@app.command(context_settings={"allow_extra_args": True})
def monitor(
    context: typer.Context,
    site: Annotated[str | None, Argument(metavar="[SITE]", help="The site file, if any.")] = None,
    source: Annotated[
        list[str] | None,
        Option(
            metavar="tcp://HOST:PORT...",
            help="PMUs or concentrators; also udp://. Add ?id=N for an ID code.",
        ),
    ] = None,
    out: Annotated[Path | None, Option(metavar="DIR", help="The folder for the results.")] = None,
    meters: options.Meters = None,
    status: options.Status = None,
    calibration: options.CalibrationFile = None,
    publish: Annotated[
        list[str] | None,
        Option(metavar="HOST:PORT", help="Serve the repaired stream here, or send it to udp://."),
    ] = None,
    id_code: IdCode = 1,
    http: Annotated[
        str | None,
        Option(metavar="HOST:PORT", help="The console; off loopback, set TRUEPHASE_TOKEN."),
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
        float, Option(metavar="DAYS", help="How long single windows are kept.")
    ] = 30.0,
    frequency: options.Frequency = None,
    syslog: Annotated[
        str | None,
        Option(metavar="ADDRESS", help="Send each alarm to udp://HOST, tcp://HOST or /dev/log."),
    ] = None,
    page_above_us: Annotated[
        float, Option(metavar="US", help="Send a clock's alarm only once its offset is this large.")
    ] = 0.0,
    tls_cert: Annotated[Path | None, Option(metavar="FILE", help="Serve HTTPS with this.")] = None,
    tls_key: Annotated[Path | None, Option(metavar="FILE", help="The certificate's key.")] = None,
    log_json: Annotated[bool, Option("--log-json", help="Log a JSON object a line.")] = False,
    config: Annotated[
        Path | None, Option(metavar="FILE", help="Take everything from a configuration file.")
    ] = None,
    mark_only: Annotated[
        bool, Option("--mark-only", help="Alter no angle, and mark the wrong ones as in doubt.")
    ] = False,
    bound_limit_us: Annotated[
        float, Option(metavar="US", help="Mark a PMU as in doubt while its bound is over this.")
    ] = 500.0,
    max_size_mb: Annotated[
        float | None, Option(metavar="MB", help="The database's largest size; by default 2,000.")
    ] = None,
) -> None:
    """Judge and repair live C37.118 streams, with alarms and a console."""
    if hasattr(signal, "SIGHUP"):  # A reload that comes while it starts must not end it.
        signal.signal(signal.SIGHUP, signal.SIG_IGN)
    import asyncio

    reload, sources = asyncio.Event(), [*(source or ()), *context.args]
    if site is not None and "://" in site:
        site, sources = None, [*sources[: len(source or ())], site, *context.args]
    if config is not None:
        origins = {name: context.get_parameter_source(name) for name in context.params}
        if {name for name, origin in origins.items() if origin and origin.name == "COMMANDLINE"} - {
            "config",
            "log_json",
        }:
            raise truephase.InputError(
                "--config: it takes the place of the other options. Put them in it."
            )
        work = truephase.monitor_feeders(config, on_ready=announce, reload=reload)
    elif out is None or not sources:
        raise truephase.InputError("--source and --out: both are needed. Give them, or --config.")
    else:
        work = truephase.monitor(
            site,
            sources,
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
            frequency_hz=frequency,
            syslog=syslog,
            page_above_us=page_above_us,
            tls_cert=tls_cert,
            tls_key=tls_key,
            reload=reload,
            mark_only=mark_only,
            bound_limit_us=bound_limit_us,
            max_size_mb=max_size_mb,
        )
    run_until_stopped(work, log_json=log_json, reload=reload)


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
def override(
    console: Annotated[str, Argument(metavar="URL", help="The address of a feeder's console.")],
    action: Annotated[
        str, Argument(help="accept, maintenance, stop-repair, resume-repair, undo or list.")
    ] = "list",
    subject: Annotated[
        str | None, Argument(metavar="[PMU|ID]", help="A PMU; or to undo, an override's ID.")
    ] = None,
    until: Annotated[
        str | None, Option(metavar="TIME", help="When it ends, in ISO 8601; by default in UTC.")
    ] = None,
    note: Annotated[str, Option(metavar="TEXT", help="The reason, for the record.")] = "",
    ca_file: Annotated[
        Path | None, Option(metavar="FILE", help="A certificate to trust, for HTTPS.")
    ] = None,
) -> None:
    """Overrule a running monitor. It needs the monitor's TRUEPHASE_TOKEN."""
    token = os.environ.get("TRUEPHASE_TOKEN") or None
    found = truephase.override(
        console, action, subject, until=until, note=note, token=token, ca_file=ca_file
    )
    table(
        ["id", "holds", "override", "note"],
        ((own["id"], "yes" if own["holds"] else "no", own["text"], own["note"]) for own in found),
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
