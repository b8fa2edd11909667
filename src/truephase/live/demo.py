"""The live demonstration: a simulated feeder, the monitor and the dashboard in one command."""

import asyncio
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

from truephase.batch.demo import CONDITIONS, check_demo_folder, prepare_demo
from truephase.formats.files import FilePath
from truephase.live.monitor import Endpoints, monitor
from truephase.live.transport.replay import replay
from truephase.simulation.scenario import Attack, make_scenario

_ATTACKS = (
    Attack(pmu="P820", start_s=10.4, end_s=70.7, offset_rad=0.9),
    Attack(pmu="P854", start_s=20, ramp_us_per_s=0.8),
    Attack(pmu="P858", start_s=45, end_s=200, offset_rad=-0.01),
)


async def live_demo(
    out: FilePath, *, http: str, seconds: float, on_ready: Callable[[Endpoints], None]
) -> None:
    """Stream a simulated IEEE 34 feeder through the monitor, in real time, for `seconds`."""
    out, start = Path(out), datetime.now(UTC).replace(microsecond=0) + timedelta(seconds=5)
    check_demo_folder(out)
    scenario = make_scenario(
        seconds=seconds, baseline_s=180, seed=1, start=start, attacks=_ATTACKS, **CONDITIONS
    )
    files, site, calibration = await asyncio.to_thread(prepare_demo, out, scenario)
    source: asyncio.Future[str] = asyncio.get_running_loop().create_future()
    feeding = asyncio.create_task(
        replay(site, files.recording, listen="127.0.0.1:0", on_ready=source.set_result)
    )
    tasks: list[asyncio.Future[Any]] = [feeding]
    try:
        await asyncio.wait([*tasks, source], return_when=asyncio.FIRST_COMPLETED)
        if source.done():
            watching = monitor(
                site.path,
                [f"tcp://{source.result()}"],
                out=out / f"monitor-{start:%Y%m%d-%H%M%S}",
                meters=files.meters,
                calibration=calibration,
                publish="127.0.0.1:0",
                http=http,
                on_ready=on_ready,
            )
            tasks.append(asyncio.create_task(watching))
        for task in (await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED))[0]:
            task.result()
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
