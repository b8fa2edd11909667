"""Scripts as modellers write them load as the feeder that they mean."""

from itertools import pairwise

import numpy as np
import pytest
from support import changed, paper_site

import truephase
from truephase.batch.planning import site_warnings
from truephase.formats.meters.readings import read_meters_noting
from truephase.formats.notes import Notes

HEAD = "new circuit.c bus1=a basekv=13.2 mvasc3=150 mvasc1=120\n"
LINES = "".join(
    f"new line.{to} bus1={start} bus2={to} r1=0.3 x1=0.5 r0=0.7 x0=1.4\n"
    f"new load.{to} bus1={to} kv=13.2 kw=400 pf=0.9\n"
    for start, to in ("ab", "bc", "cd")
)
PMUS = [
    {"name": "A", "bus": "a", "element": "Line.b", "trusted": True},
    {"name": "C", "bus": "c", "element": "Line.c"},
    {"name": "D", "bus": "d"},
]


@pytest.fixture
def script(tmp_path):
    def write(text, name="m.dss"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text, newline="")
        return str(tmp_path / name)

    return write


def site_on(script, pmus=PMUS, **keys):
    return truephase.load_site({"feeder": script, "pmu": pmus} | keys)


def judged(site, truth, folder, status=None, **scenario):
    """Record the feeder `truth` with C turned by 0.1 rad, and judge that by `site`."""
    attacks = [{"pmu": "C", "offset_rad": 0.1, "start_s": 2}]
    plan = truephase.make_scenario(seconds=5, rate=10, attacks=attacks, **scenario)
    files = truephase.simulate(truth, plan, out=folder / "in", csv=True)
    if status:
        (folder / "status.csv").write_text(f"time,element,value\n2020-01-01T00:00Z,{status}\n")
    result = truephase.correct(
        site,
        files.recording,
        meters=files.meters,
        status=status and folder / "status.csv",
        out=folder / "out",
    )
    assert [(event.pmu, event.kind) for event in result.events] == [("C", "spoofed")]
    assert not any("do not fit" in text for text in result.warnings)
    return result


@pytest.mark.parametrize(
    "more",
    [
        "! old \x0c\x0b\x85 new load.z bus1=d kv=13.2 kw=900",
        "new fuse.f monitoredobj=line.c ratedcurrent=1\nsolve",
        "new relay.r monitoredobj=line.c type=current phasecurve=definite phasetrip=1",
        "new recloser.r monitoredobj=line.c phasetrip=1\nsolve\nsolve",
        "new swtcontrol.s switchedobj=line.c action=open\nsolve\nswtcontrol.s.action=close",
        "new line.x(1:2) bus1=d bus2=e enabled=no\nset object=line.x(1:2)",
        "redirect empty.dss, and a remark",
        "var @name=empty.dss\nredirect @name",
        "new loadshape.s npts=2 cs=shape.csv\nnew loadshape.t npts=2 mult=[file=SHAPE.csv col=1]",
        "new loadshape.s npts=2 mult=(sng=shape.sng) ! not (file=absent.csv)",
    ],
    ids=range(10),
)
def test_what_changes_nothing(script, tmp_path, more):
    folder = "odd (1) [2]"
    script("", f"{folder}/empty.dss")
    script("0.5\n1\n", f"{folder}/shape.csv")
    np.ones(2, "<f4").tofile(tmp_path / folder / "shape.sng")
    plain, found = (
        truephase.load_feeder(script(HEAD + LINES + own, f"{folder}/m.dss")) for own in ("", more)
    )
    np.testing.assert_allclose(found.voltages, plain.voltages, rtol=1e-8)


def test_a_switch_control_states_a_position_and_the_status_wins(script):
    path = script(HEAD + LINES + "new swtcontrol.s switchedobj=line.d action=open")
    assert "No source reaches the bus of D" in site_warnings(site_on(path))[0]
    assert truephase.load_feeder(path, switches={"line.d": True}).live.all()


def test_duplicates_a_missing_phase_and_a_jumper_of_no_impedance(script):
    more = (
        "set allowduplicates=yes\nnew load.b bus1=d kv=13.2 kw=50\n"
        "new line.j bus1=d bus2=e r1=1e-13 r0=1e-13 x1=0 x0=0 c1=0 c0=0\n"
        "new line.two bus1=e.1.2 bus2=f.1.2 phases=2\nnew load.wye bus1=f kv=13.2 kw=90\n"
        "new line.too bus1=e.1.2 bus2=g.1.2 phases=2\n"
        "new load.delta bus1=g kv=13.2 kw=90 conn=delta"
    )
    network = truephase.load_feeder(script(HEAD + LINES + more))
    power = {d.name: network.leg_powers[d.legs].sum().real for d in network.devices}
    assert [power["Load.b"], power["Load.b #2"], power["Load.wye"]] == pytest.approx(
        [400e3, 50e3, 60e3], rel=1e-3
    )
    assert "Load.b #2" in network.warnings[0] and "Load.wye, Load.delta" in network.warnings[1]


def test_the_frequency_may_be_stated_late_in_the_site_or_only_by_the_recording(script, tmp_path):
    early = truephase.load_feeder(script("set defaultbasefrequency=50\n" + HEAD + LINES))
    late = truephase.load_feeder(script(HEAD + LINES + "set defaultbasefreq=50\nsolve"))
    stated = site_on(script(HEAD + LINES), frequency_hz=50)
    for network in (late, stated.network, stated.switched({}).network):
        assert network.frequency_hz == 50
        np.testing.assert_allclose(network.voltages, early.voltages, rtol=1e-8)
    files = truephase.simulate(
        stated, truephase.make_scenario(seconds=1), out=tmp_path / "in", csv=True
    )
    header, *rows = files.recording.read_text().splitlines()
    files.recording.write_text("\n".join([header + ",A.freq", *(row + ",50.01" for row in rows)]))
    assert (
        truephase.correct(
            site_on(stated.spec.feeder), files.recording, out=tmp_path / "out"
        ).frequency_hz
        == 50
    )


TRANSFORMER = (
    'new circuit.c bus1=hv basekv=66\nnew "transformer.main tx" buses=[hv a] kvs=[66 13.2] '
    "kvas=[9000 9000] xhl=7 wdg=2 tap={}\n"
)


@pytest.mark.parametrize(
    ("model", "truth", "status"),
    [
        (TRANSFORMER.format(1) + LINES, TRANSFORMER.format(1.05) + LINES, "Transformer.main tx,8"),
        (
            HEAD + LINES + "new capacitor.k bus1=d kv=13.2 kvar=900 enabled=no",
            HEAD + LINES + "new capacitor.k bus1=d kv=13.2 kvar=900",
            "Capacitor.k,closed",
        ),
    ],
    ids=["a tap with no control", "a disabled capacitor"],
)
def test_status_sets_any_tap_or_capacitor(script, tmp_path, model, truth, status):
    pmus = [{"name": "H", "bus": "hv"}] * ("hv" in model) + PMUS
    judged(site_on(script(model), pmus), site_on(script(truth, "true.dss"), pmus), tmp_path, status)


@pytest.mark.parametrize(("kw", "keys"), [("kw=0", {}), ("kw=1", {"meters": {"unit": "kW"}})])
def test_loads_that_are_placeholders(script, tmp_path, kw, keys):
    model = HEAD + LINES.replace("kw=400", kw, 3 if keys else 1)
    result = judged(
        site_on(script(model), **keys), site_on(script(HEAD + LINES, "true.dss")), tmp_path
    )
    assert not any("dropped" in text for text in result.warnings)


def test_voltages_are_to_the_neutral_where_there_is_one(script):
    path = script(
        HEAD
        + "new transformer.t buses=[a s.1.2.3.4] conns=[delta wye] kvs=[13.2 0.4] kvas=[200 200]\n"
        "new reactor.earth bus1=s.4 phases=1 r=0.5 x=0\n"
        "new line.l bus1=s.1.2.3.4 bus2=h.1.2.3.4 phases=4 r1=0.1 x1=0.03 r0=0.1 x0=0.03\n"
        "new load.h bus1=h.1.4 phases=1 kv=0.23 kw=15"
    )
    site = site_on(
        path, [{"name": "N", "bus": "h"}, {"name": "G", "bus": "h", "voltage": "line-to-ground"}]
    )
    phase, neutral = (site.network.voltages[site.network.node_index[f"h.{k}"]] for k in (1, 4))
    assert abs(neutral) > 5 and site.channels.modelled[[0, 3]] == pytest.approx(
        [phase - neutral, phase]
    )
    assert site.channels.typical[0] == site.channels.typical[3]


SERVICE = (
    "new transformer.t phases=1 windings=3 buses=[d.3 s.1.0 s.0.2] "
    "kvs=[7.62 .12 .12] kvas=[50 50 50]\n"
    "new load.home bus1=s.1.2 phases=2 kv=0.208 kw=10\n"
)


def test_a_split_phase_service_under_its_primarys_phase_is_a_total(script, tmp_path):
    site, notes = (
        site_on(script(HEAD + LINES + SERVICE + "new load.ab bus1=d.1.2 phases=2 kv=13.2 kw=20")),
        Notes(),
    )
    rows = ["time,element,phase,kw", "2026-03-14T12:00Z,home,C,8", "2026-03-14T12:00Z,ab,C,8"]
    (tmp_path / "m.csv").write_text("\n".join(rows))
    found = read_meters_noting(site, tmp_path / "m.csv", notes)
    assert (found.phase.tolist(), found.power_va.real.tolist()) == ([0], [8e3])
    assert "ab were dropped where the load has no such phase" in notes.warnings[0]


def low_voltage(bus):
    chain = [f"{bus}{k}" for k in range(6)]
    text = f"new transformer.{bus} buses=[{bus} {chain[0]}] kvs=[13.2 0.4] kvas=[500 500]\n"
    for start, to in pairwise(chain):
        text += f"new line.{to} bus1={start} bus2={to} length=0.01\n"
        text += f"new load.{to} bus1={to} kv=0.4 kw=60\n"
    return text


@pytest.mark.parametrize(
    ("text", "head", "buses"),
    [
        (HEAD + LINES + low_voltage("c") + low_voltage("d"), "a", "abcd"),
        (
            TRANSFORMER.format(1).replace("bus1=hv", "bus1=far")
            + "new line.sub bus1=far bus2=hv\n"
            + LINES,
            "a",
            "abcd",
        ),
        (HEAD + LINES.replace("=b ", "=b.5.6.7 "), "a", "abcd"),
        (
            HEAD
            + SERVICE.replace("d.3", "a.3").replace("=s.1.2", "=u.1.2")
            + "new line.u bus1=s.1.2 bus2=u.1.2 phases=2 length=0.01",
            "s",
            "su",
        ),
    ],
    ids=["services", "subtransmission", "nodes 5 to 7", "split phase"],
)
def test_init_writes_a_valid_site_on_the_trunk(script, tmp_path, text, head, buses):
    site = truephase.load_site(truephase.draft_site(script(text), out=tmp_path / "site.toml"))
    assert site.spec.pmu[0].bus == head and {pmu.bus for pmu in site.spec.pmu} == set(buses)
    assert all(np.isfinite(own.sigma_us) for own in truephase.check_site(site))


def test_nodes_that_a_bus_lacks_are_named():
    with pytest.raises(truephase.SiteError, match="bus '800' has the nodes 1, 2, 3"):
        changed(paper_site(), pmu=[{"name": "P", "bus": "800", "nodes": [5, 6, 7]}])


def test_a_model_whose_loads_starve_is_warned_of(script):
    site = site_on(script(HEAD + LINES.replace("x1=0.5", "x1=5000")), frequency_hz=60)
    assert "of their ratings" in site_warnings(site)[0]
