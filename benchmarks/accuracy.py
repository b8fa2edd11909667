"""Accuracy on feeders that match their models: on snapshots, and as they move."""

import sys

import common
import numpy as np

import truephase
from truephase import Settings, Verdict
from truephase.arrays import wrap
from truephase.calibration.learning import learn
from truephase.measurements.frames import StatusChanges
from truephase.paper.published import SHIFTS_RAD, scenario_shifts
from truephase.simulation.scenario import FIELD_CONDITIONS
from truephase.simulation.simulator import record
from truephase.studies.bound import cramer_rao_sigmas
from truephase.studies.trials import draw_trials, score_trials

BUNDLED = ("ieee34", "ieee123")


def sites(*, exact: bool) -> dict[str, truephase.Site]:
    found = {feeder: common.paper_site(feeder, exact=exact) for feeder in BUNDLED}
    scripts = {name: common.public_feeder(name) for name in common.FEEDERS}
    return found | {
        n: common.placed_site(s, 6, common.EXACT if exact else {}) for n, s in scripts.items() if s
    }


def one_frame(name: str, site: truephase.Site) -> None:
    """The paper's 21 attack cells, of 100 trials each."""
    pmus = len(site.pmu_names)
    cells = [scenario_shifts(s, shift, pmus) for s in (1, 2, 3) for shift in SHIFTS_RAD]
    scores = [
        score_trials(draw_trials(site, shifts, 100, [0, k]), Settings())
        for k, shifts in enumerate(cells)
    ]
    error = 1e3 * np.mean([s.offset_error_rad for s in scores])
    rmse = [
        np.sqrt(np.mean([getattr(s, key)[site.network.node_phase == 1] ** 2 for s in scores]))
        for key in ("magnitude_rmse", "angle_rmse_rad")
    ]
    print(
        f"  {name:12} error {error:.2f} mrad, error/sigma "
        f"{np.concatenate([s.errors_over_sigma for s in scores]).std():.2f}, missed "
        f"{max(s.missed for s in scores):g}, voltage RMSE {rmse[0]:.4f} pu {rmse[1]:.4f} rad"
    )
    if name in BUNDLED:  # A normal error's mean size is sqrt(2 / pi) of its sigma.
        sigmas, attacked = cramer_rao_sigmas(site), np.array(cells)[:, 1:] != 0
        least = 1e3 * np.sqrt(2 / np.pi) * np.mean([sigmas[pmus].mean() for pmus in attacked])
        print(f"  {'':12} Cramer-Rao bound {least:.2f} mrad: {error / least:.2f} times")


def bound() -> None:
    print("One frame of an exact model, with the paper's noise:")
    for name in BUNDLED:
        one_frame(name, common.paper_site(name, exact=True))


def snapshots() -> None:
    print("One frame of an exact model, with the paper's noise:")
    for name, site in sites(exact=True).items():
        one_frame(name, site)
    trials = draw_trials(
        common.paper_site("ieee34", exact=True), [0, 0, 2, 0, -0.01, 0], 100_000, 1
    )
    for rate in (1e-2, 1e-3, 1e-4):
        print(
            f"  false alarms at a set rate of {rate:g}, two other PMUs spoofed: "
            f"{score_trials(trials, Settings(false_alarm_rate=rate)).false_alarms:.2g}"
        )


def judged(site: truephase.Site, recorded, calibrated: bool):
    calibration = (
        learn(site, recorded.baseline, recorded.meters, StatusChanges.none())
        if calibrated
        else None
    )
    engine = truephase.Engine(
        site,
        meters=recorded.meters,
        calibration=calibration,
        settings=Settings(voltages_every_s=None),
    )
    frames = recorded.run.frames
    blocks = [
        engine.feed(frames[k : k + 18000], last=k + 18000 >= len(frames))
        for k in range(0, len(frames), 18000)
    ]
    return blocks, [event for block in blocks for event in block.events] + engine.open_events(
        final=True
    )


def moving() -> None:
    print("Ten minutes of a moving feeder with three attacks; the worst of the seeds:")
    for name, site in sites(exact=False).items():
        large, figures = len(site.network.node_names) > 1000, {True: [], False: []}
        attacks = common.three_attacks(site.pmu_names, 600)
        for seed in range(3 if large else 10):
            scenario = truephase.make_scenario(
                seconds=600,
                baseline_s=300,
                seed=seed,
                attacks=attacks,
                solve_every_s=5 if large else 1,
                **FIELD_CONDITIONS,
            )
            recorded = record(site, scenario)
            true = recorded.run.offset_rad.reshape(600, 30, -1).mean(axis=1)[:, 1:]
            for calibrated, rows in figures.items():
                [block], events = judged(site, recorded, calibrated)
                flagged = block.offsets.verdict[:, 1:] == Verdict.SPOOFED
                false = sum(
                    e.kind == "fault" or e.pmu not in [a["pmu"] for a in attacks] for e in events
                )
                frame = np.abs(
                    wrap(
                        block.corrections.at(recorded.run.frames.time_ns) - recorded.run.offset_rad
                    )
                ).max()
                error = np.abs(wrap(block.offsets.offset_rad[:, 1:] - true)).mean()
                rows.append(
                    [
                        error,
                        1 - flagged[np.abs(true) > 0.00999].mean(),
                        flagged[true == 0].mean(),
                        frame,
                        false,
                        len(events),
                        -len(events),
                    ]
                )
        for calibrated, rows in figures.items():
            error, missed, alarms, frame, false, most, least = np.max(rows, axis=0)
            print(
                f"  {name:12} {'calibrated' if calibrated else 'uncalibrated':12} {len(rows):2} "
                f"seeds: error {1e3 * error:.2f} mrad (mean {1e3 * np.mean(rows, axis=0)[0]:.2f}), "
                f"flagged {1 - missed:.1%}, clean flagged "
                f"{alarms:.2%}, worst frame {frame:.4f} rad, {-least:.0f} to {most:.0f} events, "
                f"{false:.0f} false"
            )


if __name__ == "__main__":
    for part in sys.argv[1:] or ["snapshots", "moving"]:
        globals()[part]()
