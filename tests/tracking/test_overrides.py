"""An operator's overrides in a file, and learning that belongs to a PMU and not to its place."""

from dataclasses import replace
from functools import cache

import numpy as np
import openpyxl
import pytest
from seeds import SHIFT
from support import paper_site, rows_of, without_model

import truephase
from truephase.formats.notes import Notes
from truephase.formats.overrides import read_overrides, write_overrides
from truephase.formats.recordings.rewriting import polar, write_standard
from truephase.measurements.overrides import Override
from truephase.simulation.scenario import FLAWS
from truephase.simulation.simulator import record

SITE, NS = paper_site(exact=False), 10**9
PLAIN, P836, P854 = without_model(SITE), 3, 4
BOTH_WAYS = pytest.mark.parametrize("causal", [False, True], ids=["hindsight", "causal"])


@cache
def clean():
    settings = {"seconds": 60, "rate": 10, "solve_every_s": 5, "seed": 3 + SHIFT}
    return record(SITE, truephase.make_scenario(**FLAWS | settings)).run.frames


def at(seconds):
    return int(clean().time_ns[0]) + round(seconds * NS)


def turned(*attacks):
    """Each is (PMU, rad, from, to)."""
    frames = replace(clean(), phasors=clean().phasors.copy())
    for pmu, angle, start, end in attacks:
        rows = (frames.time_ns >= at(start)) & (frames.time_ns < at(end))
        frames.phasors[np.ix_(rows, SITE.channels.pmu == pmu)] *= np.exp(1j * angle)
    return frames


def corrected(folder, site, frames, overrides, causal):
    """Return the events in seconds, frames by PMUs of what was turned, and the offsets' rows."""
    write_standard(folder / "pmu.parquet", SITE.channel_names, polar([frames]))
    write_overrides(overrides, folder / "overrides.csv")
    result = truephase.correct(
        site, folder / "pmu.parquet", out=folder, overrides=folder / "overrides.csv", causal=causal
    )
    after = truephase.read_frames(SITE, folder / "corrected.parquet")
    first = np.searchsorted(SITE.channels.pmu, range(6))
    turn = np.nan_to_num(np.angle(frames.phasors * np.conj(after.phasors)))[:, first]
    events = [
        (e.pmu, round((e.start_ns - at(0)) / NS), round((e.end_ns - at(0)) / NS))
        for e in result.events
    ]
    return events, turn * (np.abs(turn) > 1e-5), rows_of(folder / "offsets.csv"), result


@BOTH_WAYS
@pytest.mark.parametrize("site", [SITE, PLAIN], ids=["model", "no model"])
def test_an_accepted_pmu_is_left_alone_and_a_later_attack_on_it_is_found(tmp_path, site, causal):
    frames = turned((P836, 0.035, 10, 99), (P836, 0.02, 45, 52), (P854, -0.03, 20, 99))
    accept = Override("accept", "P836", at(30))
    events, turn, _, result = corrected(tmp_path, site, frames, [accept], causal)
    assert events == [("P836", 10, 30), ("P854", 20, 60), ("P836", 45, 52)]
    assert "ended by an operator's override" in result.events[0].detail
    assert any("P836's angles are accepted as right from" in text for text in result.warnings)
    assert not turn[300:450, P836].any() and not turn[530:, P836].any()
    assert np.median(turn[455:515, P836]) == pytest.approx(0.02, abs=0.003)
    assert np.median(turn[300:, P854]) == pytest.approx(-0.03, abs=0.003)


@BOTH_WAYS
def test_an_acceptance_that_is_undone_leaves_the_clock_wrong_again(tmp_path, causal):
    accept = Override("accept", "P836", at(20), undone_ns=at(45))
    events, turn, *_ = corrected(tmp_path, PLAIN, turned((P836, 0.035, 10, 99)), [accept], causal)
    assert events == [("P836", 10, 20), ("P836", 45, 60)]
    assert not turn[200:450, P836].any()
    assert np.median(turn[450:, P836]) == pytest.approx(0.035, abs=0.003)


@BOTH_WAYS
def test_maintenance_turns_nothing_and_raises_nothing(tmp_path, causal):
    frames = turned((P836, 0.3, 10, 25), (P836, -2.0, 25, 35), (P854, 0.05, 28, 33))
    frames.phasors[220:300, SITE.channels.pmu == P836] *= 0.4
    work = Override("maintenance", "P836", at(20), at(40))
    events, turn, offsets, result = corrected(tmp_path, PLAIN, frames, [work], causal)
    assert events == [("P836", 10, 20), ("P854", 28, 33)]
    assert not turn[200:, P836].any()
    verdicts = [row["verdict"] for row in offsets if row["pmu"] == "P836"]
    assert verdicts[20:40] == ["unknown"] * 20 and verdicts[-1] == "clean"
    assert "in maintenance" in result.outcomes[P836].detail


@BOTH_WAYS
def test_a_stopped_repair_keeps_the_event_and_puts_the_offset_in_the_bound(tmp_path, causal):
    frames = turned((P836, 0.3, 10, 99), (P854, 0.1, 12, 99))
    given = [Override("stop-repair", "", at(20), at(50)), Override("resume-repair", "P854", at(30))]
    events, turn, offsets, _ = corrected(tmp_path, PLAIN, frames, given, causal)
    assert events == [("P836", 10, 60), ("P854", 12, 60)]
    assert not turn[200:500, P836].any() and not turn[200:300, P854].any()
    assert np.median(turn[300:, P854]) == pytest.approx(0.1, abs=0.003)
    bounds = [float(row["bound_us"]) for row in offsets if row["pmu"] == "P836"]
    assert min(bounds[20:50]) > SITE.microseconds(0.295) and max(bounds[50:]) < 100


def test_the_table_is_read_as_people_write_it(tmp_path):
    (path := tmp_path / "o.csv").write_text(
        "Time;PMU;Action;Until;Note\n"
        "2026-03-14 12:00;p836;Stop repair;;by the book\n"
        ";;stop_repair;2026-03-14T14:00+01:00;\n"
    )
    noon = 1_773_489_600 * NS
    assert read_overrides(SITE, path, Notes()) == [
        Override("stop-repair", "P836", noon, note="by the book"),
        Override("stop-repair", "", 0, noon + 3600 * NS),
    ]
    write_overrides([], path)
    assert read_overrides(SITE, path, Notes()) == []


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("2026-03-14T12:00Z,P83,accept,", "row 1, column 'pmu'.*Did you mean 'P836'"),
        ("2026-03-14T12:00Z,,accept,", "there is no PMU ''"),
        ("2026-03-14T12:00Z,P836,ignore,", "'ignore' is no action"),
        ("2026-03-14T12:00Z,P836,maintenance,2026-03-14T11:00Z", "ends before it starts"),
        ("2026-03-14T12:00Z,P836,maintenance,Friday", "column 'until'"),
    ],
)
def test_a_faulty_table_names_the_place(tmp_path, row, message):
    (path := tmp_path / "o.csv").write_text(f"time,pmu,action,until\n{row}\n")
    with pytest.raises(truephase.InputError, match=message):
        read_overrides(SITE, path, Notes())


def of_pmus(order, frames):
    site = replace(
        PLAIN, spec=PLAIN.spec.model_copy(update={"pmu": [PLAIN.spec.pmu[k] for k in order]})
    )
    known = {name: column for column, name in enumerate(SITE.channel_names)}
    table = np.column_stack([frames.phasors, np.full(len(frames), np.nan)])
    return site, truephase.Frames(
        frames.time_ns, table[:, [known.get(n, -1) for n in site.channel_names]]
    )


def test_learning_follows_each_pmu_when_others_join_leave_or_change_places():
    """P836 goes wrong while nothing runs, so only what was learned of it can show that."""
    frames = turned((P854, 0.03, 15, 99), (P836, 0.02, 32, 99))
    site, first = of_pmus([0, 1, 3, 4, 5], frames[:300])
    (before := truephase.Engine(site)).feed(first, last=True)
    site, later = of_pmus([4, 2, 3, 1, 0], frames[340:])
    after = truephase.Engine(site)
    assert after.tracker.restore(before.tracker.save_episodes(), before.tracker.save_learning())
    offsets = after.feed(later, last=True).offsets
    assert offsets.offset_rad[-1] == pytest.approx([0.03, 0, 0.02, 0, 0], abs=0.003)
    events = {event.pmu: event.id for event in after.open_events()}
    assert events.keys() == {"P854", "P836"} and events["P854"] == before.open_events()[0].id


def test_a_sheet_that_is_not_understood_is_named(tmp_path):
    book = openpyxl.Workbook()
    for sheet, header in ((book.active, "pmu"), (book.create_sheet("March"), "which")):
        sheet.append(["time", header, "action"] if header == "pmu" else ["time", header, "what"])
        sheet.append(["2026-03-14T12:00Z", "P836", "maintenance"])
    book.save(path := tmp_path / "o.xlsx")
    assert len(read_overrides(SITE, path, notes := Notes())) == 1
    assert "March" in notes.warnings[0] and "left out" in notes.warnings[0]
