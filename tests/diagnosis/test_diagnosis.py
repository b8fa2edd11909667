import numpy as np
import pytest
from support import EVERYTHING, changed, paper_site, placed_site, run, tied_script

from truephase import Frames, Settings, Verdict
from truephase.clocks.assessment import Assessment
from truephase.events.health import SWITCHED, Health
from truephase.measurements.windows import summarise

VOLTAGES, CURRENTS = ["VA", "VB", "VC"], ["IA", "IB", "IC"]
ATTACK = {"pmu": "P858", "start_s": 1, "offset_rad": 0.02}


@pytest.mark.parametrize("pmu", ["P836", "P800"])
@pytest.mark.parametrize(
    ("kind", "channels", "factor", "cause"),
    [
        ("reversed", ["IA"], 1, "reversed CT on IA"),
        ("reversed", CURRENTS, 1, "reversed CT on IA, IB, IC"),
        ("reversed", ["VB"], 1, "reversed PT on VB"),
        ("rolled", [], 1, "phases rolled"),
        ("rolled", VOLTAGES, 1, "phases rolled"),
        ("swapped", [], 1, "phases swapped"),
        ("ratio", VOLTAGES, 3**0.5, "wrong PT ratio: VA, VB, VC reads about 1.7"),
        ("ratio", ["VA"], 1.15, "wrong PT ratio: VA reads"),
        ("ratio", CURRENTS, 5, "wrong CT ratio"),
        ("dead", ["VA"], 1, "dead channel: VA"),
        ("dead", ["IB"], 1, "dead channel: IB"),
        ("frozen", ["VC"], 1, "frozen channel: VC"),
    ],
)
def test_a_fault_is_named_and_neither_corrected_nor_allowed_to_bend_an_attack(
    pmu, kind, channels, factor, cause
):
    fault = {
        "pmu": pmu,
        "kind": kind,
        "channels": channels,
        "factor": factor,
        "start_s": 3.3,
        "end_s": 8,
    }
    found = run(paper_site(exact=False), seconds=10, attacks=[ATTACK], faults=[fault])
    assert list(found.episodes("fault")) == [pmu] and cause in found.episodes("fault")[pmu].detail
    named_s = 5 if kind == "frozen" else 3  # For two seconds a held value is only a lost one.
    assert found.verdicts(pmu, named_s, 8) == {"fault"}
    assert list(found.episodes("spoofed")) == ["P858"] and found.verdicts("P858", 1) == {"spoofed"}
    error = np.abs(found.frame_error_rad).max(axis=0)
    assert error[-1] < 0.006 and not error[:-1].any()


@pytest.mark.parametrize("kind", ["dead", "frozen"])
def test_a_reference_that_fails_whole_accuses_nobody(kind):
    fault = {"pmu": "P800", "kind": kind, "start_s": 3.3, "end_s": 8}
    found = run(
        paper_site(exact=False), seconds=10, attacks=[ATTACK], faults=[fault], lost_frames=0.03
    )
    assert found.verdicts("P800", 5, 8) == {"fault"} and found.verdicts("P836", 4, 8) == {"clean"}
    assert np.abs(found.frame_error_rad).max() < 0.006


def test_several_faults_at_once_from_the_first_frame():
    faults = [
        {"pmu": "P816", "kind": "reversed", "channels": ["IB"]},
        {"pmu": "P836", "kind": "swapped"},
        {"pmu": "P820", "kind": "dead"},
    ]
    found = run(paper_site(exact=False), seconds=5, attacks=[ATTACK], faults=faults)
    assert set(found.episodes("fault")) == {"P816", "P836", "P820"}
    assert list(found.episodes("spoofed")) == ["P858"]


@pytest.mark.parametrize("angle", [2 * np.pi / 3, np.pi])
def test_an_attack_that_looks_like_wiring_is_still_an_attack(angle):
    found = run(paper_site(exact=False), seconds=4, attacks=[{"pmu": "P854", "offset_rad": angle}])
    assert found.verdicts("P854") == {"spoofed"}


@pytest.mark.parametrize(("exact", "factor"), [(True, 1.5), (False, 8), (False, 0)])
def test_a_bad_meter_is_left_out(exact, factor):
    site = (
        paper_site()
        if exact
        else changed(paper_site(exact=False), accuracy={"load_variation": 0.3})
    )
    found = run(
        site,
        moving=False,
        seconds=4,
        attacks=[ATTACK],
        bad_meters=[{"element": "Load.s890", "factor": factor}],
    )
    assert "Load.s890" in found.engine.fitter.method.suspect_meters
    assert [(event.pmu, event.kind) for event in found.events] == [("P858", "spoofed")]


@pytest.mark.parametrize(("node", "ohms"), [("832.1", 5), ("808.2", 100)])
def test_a_short_circuit_is_one_feeder_event_and_not_an_attack(node, ohms):
    short = {"node": node, "ohms": ohms, "start_s": 3.5, "end_s": 5}
    found = run(paper_site(exact=False), seconds=7, attacks=[ATTACK], short_circuits=[short])
    assert sorted(event.kind for event in found.events) == ["feeder", "spoofed"]
    feeder = found.episodes("feeder")[""]
    assert found.since_start(feeder.start_ns) == pytest.approx(3.5, abs=0.04)
    assert list(found.episodes("spoofed")) == ["P858"]
    assert np.abs(found.frame_error_rad).max() < 0.006
    assert (
        np.isnan(found.block.states.volts[4]).all()
        and np.isfinite(found.block.states.volts[5]).all()
    )


@pytest.mark.parametrize("reported", [False, True])
def test_a_closed_tie_is_named_unless_the_status_table_reports_it(tmp_path, reported):
    site = changed(paper_site("ieee123", False), feeder=tied_script(tmp_path))
    found = run(
        site,
        seconds=6,
        status=reported,
        operations=[{"element": "Line.sw7", "at_s": 2.5, "value": 1}],
    )
    assert {event.detail.partition("; still on")[0] for event in found.events} == (
        set() if reported else {SWITCHED + "Line.sw7 closed"}
    )
    assert not (found.block.offsets.verdict == Verdict.SPOOFED).any()


def test_load_moved_to_a_tie_is_named_and_an_attack_is_followed_through_it(tmp_path):
    site = changed(paper_site("ieee123", False), feeder=tied_script(tmp_path))
    moves = [{"element": f"Line.sw{k}", "at_s": 3.5, "value": v} for k, v in ((7, 1), (5, 0))]
    attack = {"pmu": "P60", "offset_rad": 0.1, "start_s": 1}
    found = run(site, seconds=8, operations=moves, attacks=[attack])
    assert sorted((e.kind, e.pmu) for e in found.events) == [("feeder", ""), ("spoofed", "P60")]
    assert "Line.sw7 closed, Line.sw5 open" in found.episodes("feeder")[""].detail
    assert found.verdicts("P60", 1) == {"spoofed"}


def test_a_reported_switch_may_be_one_that_the_model_disables():
    moves = [
        {"element": "Line.tie", "at_s": 2, "value": 1},
        {"element": "Line.cd", "at_s": 4, "value": 0},
    ]
    found = run(
        placed_site(EVERYTHING, 4, False),
        seconds=6,
        baseline_s=20,
        status=True,
        operations=moves,
        settings=Settings(),
    )
    assert found.events == []
    true, live = (
        found.recorded.run.voltages,
        found.site.network.live & (found.site.network.node_phase <= 3),
    )
    assert np.abs(np.abs(found.block.states.volts[:, live] / true[:, live]) - 1).mean() < 0.004


def test_a_trusted_clock_is_accused_by_its_own_jump_after_only_two_seconds():
    attack = {"pmu": "P800", "offset_rad": 0.1, "start_s": 2}
    [event] = run(paper_site(exact=False), seconds=6, attacks=[attack]).events
    assert event.pmu == "P800"


def test_when_all_move_together_with_no_jump_the_trusted_clock_is_suspected():
    attack = {"pmu": "P800", "offset_rad": 0.1, "start_s": 0}
    found = run(paper_site(exact=False), seconds=6, attacks=[attack])
    assert len(found.events) == 5
    assert all("the trusted clock may be the spoofed one" in event.detail for event in found.events)


@pytest.mark.parametrize(
    ("turn", "size", "believed"), [(-1, 1, True), (-1, 0.3, False), (1, 1, False)]
)
def test_a_finding_of_moved_wires_is_believed_only_if_the_channels_moved_so(turn, size, believed):
    site = paper_site()
    channels, time_ns = site.channels, np.arange(100) * 10**9
    wires, phasors = channels.of(3, voltage=False), np.tile(channels.modelled, (100, 1))
    phasors[50:, wires] *= turn * size
    windows = summarise(Frames(time_ns, phasors), np.arange(100), channels, 0 * channels.typical)[0]
    assessment, health = Assessment.blank(windows), Health.blank(channels)
    assessment.mark_fault(np.arange(60, 100), 3, "reversed CT", wires)
    assessment.miswired[60:, 3] = True
    assert health.feed(channels, assessment, []).faulty[:, 3].any() == believed


def test_no_current_where_a_lone_load_may_be_off_is_not_called_a_dead_channel():
    """Phase C of P633 feeds one load of IEEE 13, and that of the head feeds many."""
    site = placed_site("13", exact=False)
    for pmu, is_named in (("P633", False), (site.pmu_names[0], True)):
        found = run(site, seconds=5, faults=[{"pmu": pmu, "kind": "dead", "channels": ["IC"]}])
        assert any("dead channel" in event.detail for event in found.events) == is_named
