"""Commands that make their own data: simulate and demo."""

from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Option

import truephase
from truephase.cli import options
from truephase.cli.printing import progress_bar, say, show_result, table
from truephase.cli.streams import announce, run_until_stopped
from truephase.errors import InputError

app = typer.Typer()


@app.command()
def simulate(
    site: options.SiteFile,
    out: options.OutFolder,
    scenario: Annotated[
        Path | None, Option(metavar="FILE", help="A scenario in TOML; options override it.")
    ] = None,
    attack: Annotated[
        list[str] | None,
        Option(metavar="PMU=RAD[@START[:END]]", help="A step of a clock; times in seconds."),
    ] = None,
    ramp: Annotated[
        list[str] | None, Option(metavar="PMU=US_PER_S[@START[:END]]", help="A drifting clock.")
    ] = None,
    seconds: Annotated[float | None, Option(help="The recording's length.  [default: 60]")] = None,
    rate: Annotated[float | None, Option(help="Frames a second.  [default: 30]")] = None,
    baseline: Annotated[
        float | None, Option(metavar="SECONDS", help="Also write this much clean data from before.")
    ] = None,
    moving: Annotated[
        bool, Option("--moving", help="Wandering loads, moving taps, absent meters, lost frames.")
    ] = False,
    flawed: Annotated[
        bool, Option("--flawed", help="Households, solar, wrong impedances and phases, real noise.")
    ] = False,
    seed: Annotated[int | None, Option(help="Seeds everything random.  [default: 0]")] = None,
    csv: Annotated[bool, Option("--csv", help="Write CSV instead of Parquet.")] = False,
) -> None:
    """Simulate a recording, its meters and its truth with OpenDSS."""
    from truephase.simulation.scenario import FIELD_CONDITIONS, FLAWS

    attacks = [_attack(text, "offset_rad") for text in attack or []]
    attacks += [_attack(text, "ramp_us_per_s") for text in ramp or []]
    given = {
        "seconds": seconds,
        "rate": rate,
        "baseline_s": baseline,
        "seed": seed,
        "attacks": attacks or None,
    }
    settings: dict[str, Any] = {key: value for key, value in given.items() if value is not None}
    presets = (FIELD_CONDITIONS if moving else {}) | (FLAWS if flawed else {})
    plan = truephase.make_scenario(scenario, **presets, **settings)
    files = truephase.simulate(site, plan, out=out, csv=csv)
    say(f"Wrote {', '.join(path.name for path in vars(files).values() if path)} in {out}.")


def _attack(text: str, size: str) -> dict[str, Any]:
    name, _, rest = text.rpartition("=")
    amount, _, period = rest.partition("@")
    start, _, end = period.partition(":")
    try:
        return {
            "pmu": name,
            size: float(amount),
            "start_s": float(start or 0),
            "end_s": float(end or "inf"),
        }
    except ValueError:
        raise InputError(
            f"{text!r} is not an attack. Write it as P816=0.3 or P816=0.3@10:40."
        ) from None


@app.command()
def demo(
    out: options.OutFolder = Path("truephase-demo"),
    live: Annotated[
        bool, Option("--live", help="Stream it through the monitor, with the dashboard.")
    ] = False,
    http: Annotated[
        str, Option(metavar="HOST:PORT", help="With --live: the dashboard's address.")
    ] = "127.0.0.1:8000",
    seconds: Annotated[float, Option(help="With --live: how long it runs.")] = 600.0,
) -> None:
    """Attack a simulated IEEE 34 feeder, correct it, and compare with the truth."""
    from truephase.arrays import microseconds

    if live:
        from truephase.live.demo import live_demo

        say("Simulating IEEE 34. The attacks begin 10, 20 and 45 seconds into the stream.")
        run_until_stopped(live_demo(out, http=http, seconds=seconds, on_ready=announce))
        return
    say("Simulating three attacks at once, on an IEEE 34 feeder that differs from its model...")
    with progress_bar("Correcting") as progress:
        shown = truephase.demo(out, progress=progress)
    result = shown.result
    us = microseconds(1.0, result.frequency_hz)
    starts = {attack.pmu: f"{attack.start_s:.2f}" for attack in shown.attacks}
    found = {event.pmu: f"{(event.start_ns - shown.start_ns) / 1e9:.2f}" for event in result.events}
    table(
        ["PMU", ">true peak (us)", ">found (us)", ">true onset (s)", ">found (s)"],
        (
            (
                o.pmu,
                f"{shown.true_peak_rad[o.pmu] * us:+z.1f}",
                f"{o.offset_rad * us:+z.1f}",
                starts.get(o.pmu, "-"),
                found.get(o.pmu, "-"),
            )
            for o in result.outcomes
        ),
    )
    show_result(result)
