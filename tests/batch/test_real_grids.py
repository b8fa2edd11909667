"""Transmission grids with no site file: one from ANDES, and a real one from New England."""

import sys
from argparse import Namespace
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from seeds import SHIFT
from support import column_of, command, rows_of, shared

import truephase

US_PER_DEGREE = 1e6 / 60 / 360


def table_of(name):
    return pq.read_table(shared("cases") / f"{name}.parquet")


def names_of(table):
    return [name[:-7] for name in table.column_names if name.endswith(("V1.ang", "VA.ang"))]


def seconds_of(table):
    time_ns = table["time"].cast(pa.timestamp("ns", "UTC")).cast(pa.int64()).to_numpy()
    return (time_ns - time_ns[0]) / 1e9


def turned(table, names, late_us):
    for place, name in enumerate(table.column_names):
        if name.endswith(".ang") and name[:-7] in names:
            table = table.set_column(
                place, name, pa.array(table[name].to_numpy() + late_us / US_PER_DEGREE)
            )
    return table


def corrected(table, folder, site=None, **keys):
    """Return the result, and frames by PMUs: the microseconds that the repair took off."""
    pq.write_table(table, folder / "pmu.parquet")
    result = truephase.correct(site, folder / "pmu.parquet", out=folder / "out", **keys)
    repaired = pq.read_table(folder / "out/corrected.parquet")
    columns = [name for name in table.column_names if name.endswith(("V1.ang", "VA.ang"))]
    taken = np.array([table[name].to_numpy() - repaired[name].to_numpy() for name in columns]).T
    return result, np.nan_to_num((taken + 180) % 360 - 180) * US_PER_DEGREE


def bounds_us(folder, table):
    return column_of(folder / "out/offsets.csv", "bound_us", len(names_of(table)))


def of_kind(result, kind):
    return [event for event in result.events if event.kind == kind]


@pytest.mark.parametrize("causal", [False, True])
def test_three_attacks_among_a_trip_and_a_line_that_opens(causal, tmp_path):
    table, truth = table_of("grid39/pmu"), table_of("grid39/true_offsets_s")
    result, taken_us = corrected(table, tmp_path, causal=causal)
    assert [event.pmu for event in of_kind(result, "spoofed")] == ["B6_5", "B16_15", "B29_28"]
    assert len(of_kind(result, "feeder")) == 2 and not of_kind(result, "fault")
    names, bound = names_of(table), bounds_us(tmp_path, table)
    left_us = np.abs(taken_us - np.array([truth[name].to_numpy() for name in names]).T * 1e6)
    left_us *= np.isfinite([table[f"{name}.V1.ang"].to_numpy() for name in names]).T
    assert np.delete(left_us, names.index("B16_15"), axis=1).max() < 3 and left_us.max() < 26.5
    worst_us = np.maximum.reduceat(
        left_us, np.searchsorted(seconds_of(table), np.arange(len(bound)) - 1e-3)
    )
    assert not (worst_us > bound).any()
    assert np.isfinite(np.delete(bound, names.index("B17_18"), axis=1)).mean() > 0.99
    assert "de-energised" in result.outcomes[names.index("B17_18")].detail


def test_wall_sockets_across_a_grid_accuse_nobody_and_the_island_is_named(tmp_path):
    result, taken_us = corrected(table_of("grid39/sockets"), tmp_path)
    assert not of_kind(result, "spoofed") and not taken_us.any()
    assert "Wisland (not synchronous with the other PMUs)" in result.headline


def test_an_island_of_several_pmus_is_judged_within_itself(tmp_path):
    table = table_of("grid39/pmu").slice(0, 1700)
    seconds, island = seconds_of(table), ["B2_3", "B25_2", "B26_27"]
    off_hz = (
        0.1 + 2e-3 * np.cumsum(np.random.default_rng(SHIFT).normal(size=seconds.size)) / 30**0.5
    )
    table = turned(table, island, np.cumsum(off_hz) / 30 / 60e-6)
    result, taken_us = corrected(turned(table, ["B25_2"], 26.0 * (seconds > 30.3)), tmp_path)
    assert [event.pmu for event in of_kind(result, "spoofed")] == ["B25_2"]
    assert taken_us[-1, names_of(table).index("B25_2")] == pytest.approx(26, abs=3)
    [event] = of_kind(result, "feeder")
    assert all(name in event.detail for name in island) and "not synchronous" in event.detail
    assert np.isfinite(bounds_us(tmp_path, table)).all()


@pytest.mark.parametrize("dead", [slice(None), slice(400, 1000), slice(0, 700)])
def test_a_dead_terminal_costs_no_other_pmu(dead, tmp_path):
    table, random = table_of("grid39/pmu").slice(0, 1700), np.random.default_rng(SHIFT)
    for place, name in enumerate(table.column_names):
        if name.startswith("B3_2."):
            values = table[name].to_numpy().copy()
            noise = (
                random.rayleigh(3e-4 * values[0], 1700)
                if name.endswith("mag")
                else random.uniform(-180, 180, 1700)
            )
            values[dead] = noise[dead]
            table = table.set_column(place, name, pa.array(values))
    result, _ = corrected(table, tmp_path)
    judged = np.isfinite(bounds_us(tmp_path, table))
    assert not result.events and np.delete(judged, 1, axis=1).all()
    assert judged[:, 1].mean() == pytest.approx(1 - len(range(1700)[dead]) / 1700, abs=0.04)
    assert "de-energised" in result.outcomes[1].detail


def test_a_real_oscillation_is_one_grid_event_and_a_substations_glitches_have_one_cause(tmp_path):
    done = command("correct", shared("cases") / "isone/pmu.parquet", "--out", tmp_path / "out")
    events = rows_of(tmp_path / "out/events.csv")
    spoofed = [event for event in events if event["kind"] == "spoofed"]
    assert [event["kind"] for event in events if event not in spoofed] == ["feeder"]
    assert {event["pmu"] for event in spoofed} == {"S12L33", "S12L34", "S12L35"}
    assert len({event["cause_id"] for event in spoofed}) == len(spoofed) / 3
    assert np.isfinite(bounds_us(tmp_path, table_of("isone/pmu"))).mean() > 0.95
    lines = done.stdout.splitlines()
    assert "S12L3" in lines[3] and "11 more PMUs: 11 clean" in done.stdout
    assert "They went wrong together" in done.stdout


@pytest.mark.parametrize(
    ("names", "start_s", "us", "us_per_s"),
    [
        (["S07L19"], 88.37, 26, 0),
        (["S03L06", "S03L07", "S03L08"], 85.5, 26, 0),
        (["S09L26"], 40.0, 0, 5),
        (["S05L12", "S05L13", "S05L14"], 40.0, 0, 5),
    ],
    ids=["lone step", "shared step", "twin's ramp", "shared ramp"],
)
def test_errors_put_on_real_terminals_in_an_oscillation(names, start_s, us, us_per_s, tmp_path):
    table = table_of("isone/pmu").slice(0, 3000)
    since_s = seconds_of(table) - start_s
    late_us = (us + us_per_s * since_s) * (since_s > 0)
    result, taken_us = corrected(turned(table, names, late_us), tmp_path)
    assert [event.pmu for event in of_kind(result, "spoofed")] == names
    ours = taken_us[:, [names_of(table).index(name) for name in names]]
    is_known = np.isfinite(table[f"{names[0]}.V1.ang"].to_numpy())
    assert np.abs(ours - late_us[:, None])[is_known].max() < (3 if us else 26.5)
    assert np.ptp(ours[is_known], axis=1).max() < 0.1


def test_terminals_vouch_for_each_other_only_if_their_clocks_are_stated_to_differ(tmp_path):
    table, found = table_of("isone/pmu").slice(0, 1800), []
    for clock in (lambda name: None, lambda name: name[:3], lambda name: name):
        site = {"pmu": [{"name": name, "clock": clock(name)} for name in names_of(table)]}
        corrected(table, tmp_path, truephase.load_site(site))
        found.append(np.nanmedian(bounds_us(tmp_path, table)[:, names_of(table).index("S03L06")]))
    assert min(found[:2]) > 26.5 > 2 * found[2]


def test_a_disturbed_grid_that_andes_simulates_now():
    pytest.importorskip("andes", reason="ANDES is in the 'bench' extra")
    sys.path.insert(0, str(Path(__file__).parents[2] / "benchmarks"))
    from integrity import run_grid

    options = Namespace(keep=None, clean=None, causal=False)
    pmus = run_grid(3 + SHIFT, options)["pmus"]
    assert not any(pmu["over"] for pmu in pmus) and sum(pmu["judged"] for pmu in pmus)
    assert not any(pmu["events"] for pmu in pmus if not pmu["shape"])
