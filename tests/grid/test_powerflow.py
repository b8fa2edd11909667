import numpy as np
import pytest
from support import EVERYTHING, FEEDERS, meshed_script, placed_site, run, shared, tied_script

import truephase
from truephase.grid.opendss import read_network
from truephase.grid.powerflow import without_zero_sequence
from truephase.grid.solving import solved
from truephase.grid.topology import bus_tree
from truephase.studies.trials import draw_trials


def difference_pu(network, voltages, reference):
    return np.abs(without_zero_sequence(network, voltages - reference) / network.base_volts).max()


@pytest.mark.parametrize("name", [*FEEDERS, "everything", "meshed"])
def test_matches_opendss_at_the_model_and_at_other_loads_and_taps(name, tmp_path):
    own = {"everything": EVERYTHING, "meshed": meshed_script(tmp_path)}
    network = truephase.load_feeder(own.get(name) or shared("feeders") / FEEDERS[name])
    assert difference_pu(network, truephase.power_flow(network), network.voltages) < 1e-6

    with solved(network.script) as engine:
        dss = engine.dss
        for regulator in network.regulators:
            tap = regulator.tap - 3 * regulator.step
            dss.Text.Command(
                f"Edit {network.branches[regulator.branch].name} wdg={regulator.winding} tap={tap}"
            )
        dss.Text.Command("Set LoadMult=0.7")
        dss.Solution.Solve()
        other = read_network(dss, network.script)
    ours = truephase.power_flow(network, leg_powers=other.leg_powers, taps=other.setting.taps)
    assert difference_pu(network, other.voltages, network.voltages) > 1e-3
    assert difference_pu(network, ours, other.voltages) < 1e-6


@pytest.mark.parametrize("tie", ["Line.Sw7", "Line.Sw8"])
def test_matches_opendss_with_a_tie_closed(tmp_path, tie):
    network = truephase.load_feeder(tied_script(tmp_path), switches={tie: True})
    assert len(bus_tree(network).loops) == 1
    assert difference_pu(network, truephase.power_flow(network), network.voltages) < 1e-6


@pytest.mark.parametrize(("bundled", "public"), [("ieee34", "34"), ("ieee123", "123")])
def test_bundled_feeders_solve_like_the_public_scripts(bundled, public):
    ours, theirs = map(truephase.load_feeder, (bundled, shared("feeders") / FEEDERS[public]))
    order = [ours.node_index[name] for name in theirs.node_names]
    assert len(order) == len(ours.node_names)
    assert difference_pu(theirs, ours.voltages[order], theirs.voltages) < 1e-6
    assert ours.device_index.keys() == theirs.device_index.keys()


def test_islands_steps_and_ungrounded_zones_are_recognised():
    network = truephase.load_feeder(EVERYTHING)
    assert network.frequency_hz == 50
    assert {network.node_bus[node] for node in np.flatnonzero(~network.live)} == {
        "island",
        "island2",
    }
    assert {network.node_bus[zone[0]] for zone in network.ungrounded_zones} == {"tertiary", "mill"}
    assert [capacitor.closed for capacitor in network.capacitors] == [0.5, 1.0]
    own = {d.name: d.sign * network.leg_powers[d.legs].sum().real / 1e3 for d in network.devices}
    assert own["Generator.hydro"] == pytest.approx(250)
    assert own["PVSystem.roof"] == pytest.approx(6.3)
    assert own["Storage.battery"] == pytest.approx(40)
    assert own["Load.stranded"] == pytest.approx(0, abs=1e-6)


def test_node_order_may_change_when_elements_are_opened_or_enabled():
    base = truephase.load_feeder(EVERYTHING)
    switched = truephase.load_feeder(EVERYTHING, switches={"Line.tie": True, "Line.cd": False})
    assert set(base.node_names) == set(switched.node_names)
    assert switched.live[switched.node_index["d.1"]]
    assert difference_pu(switched, truephase.power_flow(switched), switched.voltages) < 1e-6


def test_the_admittance_matrix_holds_no_loads(tmp_path):
    (tmp_path / "heavy.dss").write_text(f'redirect "{EVERYTHING}"\nedit load.wye kw=710')
    light, heavy = map(truephase.load_feeder, (EVERYTHING, tmp_path / "heavy.dss"))
    assert abs(light.admittance(light.setting) - heavy.admittance(heavy.setting)).max() < 1e-6


def test_a_delta_with_nothing_to_ground_still_solves(tmp_path):
    (tmp_path / "bare.dss").write_text(f'redirect "{EVERYTHING}"\nedit transformer.main ppm=1e-9')
    network = truephase.load_feeder(tmp_path / "bare.dss")
    assert difference_pu(network, truephase.power_flow(network), network.voltages) < 1e-6


@pytest.mark.parametrize(
    ("line", "name"),
    [
        ("new isource.inject bus1=c amps=5", "Isource.inject"),
        ("new indmach012.motor bus1=lv kv=0.4 kw=20 kva=30", "IndMach012.motor"),
        (
            "new load.x phases=1 bus1=c.1.7 kv=6 kw=5 model=2\nnew load.y phases=1 bus1=c.2.7 "
            "kv=6 kw=9 model=2",
            "Load.x",
        ),
    ],
)
def test_what_cannot_be_modelled_is_refused_by_name(tmp_path, line, name):
    (tmp_path / "odd.dss").write_text(f'redirect "{EVERYTHING}"\n{line}')
    with pytest.raises(truephase.FeederError, match=name):
        truephase.load_feeder(tmp_path / "odd.dss")


def test_an_impossible_load_is_an_error():
    network = truephase.load_feeder("ieee34")
    with pytest.raises(truephase.FeederError, match="does not converge"):
        truephase.power_flow(network, leg_powers=30 * network.leg_powers)


GENERATION = """
new circuit.plant basekv=12.47 bus1=head mvasc3=200 mvasc1=150
new line.a bus1=head bus2=a r1=0.3 x1=0.6 r0=0.7 x0=1.8 length=2
new line.b bus1=a bus2=b r1=0.3 x1=0.6 r0=0.7 x0=1.8 length=2
new load.one phases=1 bus1=b.1 kv=7.2 kw=500 kvar=200
new load.three bus1=a kv=12.47 kw=1500 kvar=500
new transformer.t buses=[b plant] conns=[wye delta] kvs=[12.47 0.48] kvas=[750 750] xhl=5
new storage.battery bus1=plant kv=0.48 kwrated=250 kva=250 kwhrated=500 state=discharging
new generator.steam bus1=a kv=12.47 kw=800 model=3 vpu=0.99 maxkvar=900 minkvar=-900
set voltagebases=[12.47 0.48]
calcvoltagebases
"""


def test_a_regulating_generator_and_a_wye_unit_on_a_delta_winding(tmp_path):
    (tmp_path / "plant.dss").write_text(GENERATION)
    site = placed_site(str(tmp_path / "plant.dss"), 3)
    network = site.network
    assert difference_pu(network, truephase.power_flow(network), network.voltages) < 1e-6
    steam = network.devices[network.device_index["generator.steam"]]
    assert network.leg_powers[steam.legs].sum().real == pytest.approx(-800e3, rel=1e-6)
    trials = draw_trials(site, [0, 0.3, 0], 30, 0)
    engine = truephase.Engine(site, meters=trials.readings, settings=truephase.Settings(window_s=0))
    volts = engine.feed(trials.frames, last=True).states.volts
    assert difference_pu(network, volts, trials.voltages) < 0.01
    assert np.abs(np.abs(volts) / network.base_volts - 1).max() < 0.1


def test_a_feeder_without_loads_can_be_simulated_and_judged(tmp_path):
    (tmp_path / "bare.dss").write_text("\n".join(GENERATION.splitlines()[:3]))
    site = placed_site(str(tmp_path / "bare.dss"), 2, False)
    found = run(site, seconds=3, attacks=[{"pmu": "Pa", "offset_rad": 0.3}])
    assert list(found.episodes("spoofed")) == ["Pa"]
