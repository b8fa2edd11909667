"""The cost of one frame: offsets and verdicts, the paper's methods, and decoding C37.118."""

import common
import numpy as np

import truephase
from truephase.formats.c37.config import encode_config
from truephase.formats.c37.receiver import Receiver
from truephase.live.transport.outgoing import Outgoing, Style
from truephase.paper.published import scenario_shifts
from truephase.simulation.simulator import record
from truephase.studies.trials import draw_trials, score_trials

FRAMES, BLOCK = 120_000, 6000


def main() -> None:
    site = common.paper_site("ieee123", exact=True)
    attacks = [{"pmu": "P18", "offset_rad": 0.9}, {"pmu": "P76", "offset_rad": -0.02}]
    recorded = record(
        site,
        truephase.make_scenario(seconds=FRAMES / 60, rate=60, meter_every_s=900, attacks=attacks),
    )
    frames = recorded.run.frames
    blocks = [frames[start : start + BLOCK] for start in range(0, FRAMES, BLOCK)]
    plain, _ = common.best_of(5, lambda: [np.angle(block.phasors) for block in blocks])
    print(
        f"one NumPy pass (np.angle) over the frames of IEEE 123: {plain / FRAMES * 1e6:.3f} us a "
        "frame"
    )
    for window_s in (0, 1):
        settings = truephase.Settings(window_s=window_s, voltages_every_s=None)

        def judge(settings=settings):
            engine = truephase.Engine(site, meters=recorded.meters, settings=settings)
            return [engine.feed(block) for block in blocks]

        seconds, _ = common.best_of(5, judge)
        print(
            f"offsets and verdicts, --window {window_s}: {seconds / FRAMES * 1e6:.2f} us a frame, "
            f"{seconds / plain:.1f} passes"
        )

    outgoing = Outgoing(site, np.ones(len(site.channels), bool), 60, Style())
    stream = encode_config(outgoing.codec.config)
    stream += outgoing.codec.encode(outgoing.block(frames, np.full((FRAMES, 8), 60.0)))

    def decode():
        receiver = Receiver()
        runs = (
            run
            for at in range(0, len(stream), 1 << 20)
            for run in receiver.feed(stream[at : at + (1 << 20)])
        )
        return sum(len(codec.decode(b"".join(own))) for codec, own in runs)

    seconds, count = common.best_of(3, decode)
    print(
        f"C37.118, {outgoing.codec.frame_size}-byte frames, cut, checked and decoded: "
        f"{count / seconds:,.0f} frames a second"
    )

    for feeder in ("ieee34", "ieee123"):
        own = common.paper_site(feeder, exact=True)
        trials = draw_trials(own, scenario_shifts(3, 0.4 * np.pi, len(own.pmu_names)), 50, 0)
        times = {
            m: score_trials(trials, truephase.Settings(method=m)).seconds
            for m in ("probing", "golden", "alternating")
        }
        print(
            f"{feeder}, all but one PMU spoofed, seconds a snapshot: "
            + ", ".join(f"{m} {t:.3f}" for m, t in times.items())
        )


if __name__ == "__main__":
    main()
