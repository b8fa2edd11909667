"""pandapower models, against pandapower's own power flow."""

import json
from functools import cache

import numpy as np
import pytest
from seeds import SHIFT
from support import command, long

import truephase

pp = pytest.importorskip("pandapower")
networks = pytest.importorskip("pandapower.networks")
pytestmark = pytest.mark.filterwarnings("ignore")

NETS = {
    "CIGRE MV": lambda: networks.create_cigre_network_mv(with_der="all"),
    "CIGRE LV": networks.create_cigre_network_lv,
    "Oberrhein 1": lambda: networks.mv_oberrhein(separation_by_sub=True)[0],
    "Oberrhein 2": lambda: networks.mv_oberrhein(separation_by_sub=True)[1],
    "European LV": lambda: networks.ieee_european_lv_asymmetric("on_peak_566"),
}
NAMES = ["CIGRE MV", "CIGRE LV", long("Oberrhein 1"), long("Oberrhein 2"), long("European LV")]


@cache
def net_of(name):
    return NETS[name]()


def true_volts(net, node_names):
    """Return pandapower's voltage at each node, per unit."""
    buses, phases = np.array([name.split(".") for name in node_names], int).T
    if len(net.asymmetric_load):
        pp.runpp_3ph(net, numba=False, tolerance_mva=1e-10)
        table = net.res_bus_3ph.loc[buses]
        sizes, angles = (
            table[[key.format(phase) for phase in "abc"]].to_numpy()[range(len(buses)), phases - 1]
            for key in ("vm_{}_pu", "va_{}_degree")
        )
    else:
        pp.runpp(net, numba=False, calculate_voltage_angles=True, init="dc")
        sizes, angles = net.res_bus.loc[buses, ["vm_pu", "va_degree"]].to_numpy().T
        angles = angles - 120 * (phases - 1)
    return np.nan_to_num(sizes * np.exp(1j * np.radians(angles)))


def assert_agrees(net, feeder=None):
    network = truephase.load_feeder(net if feeder is None else feeder)
    kilovolts = net.bus.vn_kv.loc[[int(name.split(".")[0]) for name in network.node_names]]
    ours = truephase.power_flow(network) / (kilovolts.to_numpy() * 1e3 / 3**0.5)
    true = true_volts(net, network.node_names)
    assert np.abs(np.abs(ours) - np.abs(true)).max() < 1e-4
    assert np.abs(np.angle(ours * np.conj(true), deg=True))[true != 0].max() < 0.01
    return network


@pytest.mark.parametrize("name", NAMES)
def test_the_power_flows_agree(name, tmp_path):
    pp.to_json(net_of(name), str(tmp_path / "net.json"))
    assert assert_agrees(net_of(name), tmp_path / "net.json").frequency_hz == 50


def true_mva(net, site, pmu):
    """Return pandapower's power into a PMU's element, for each phase."""
    spec = site.spec.pmu[pmu]
    kind, index = spec.element.lower().replace("transformer", "trafo").split(".")
    if index.startswith("switch"):  # pandapower fuses its buses, so take what lies beyond it.
        far = net.switch.element[int(index[6:])]
        beyond = net.res_trafo.loc[net.trafo.hv_bus == far, ["p_hv_mw", "q_hv_mvar"]].sum()
        return np.full(3, beyond @ [1, 1j] / (-3 if far == int(spec.bus) else 3))
    ends = ("from", "to") if kind == "line" else ("hv", "lv")
    end = next(own for own in ends if net[kind].at[int(index), f"{own}_bus"] == int(spec.bus))
    if len(net.asymmetric_load):
        row = net[f"res_{kind}_3ph"].loc[int(index)]
        return np.array([complex(row[f"p_{p}_{end}_mw"], row[f"q_{p}_{end}_mvar"]) for p in "abc"])
    row = net[f"res_{kind}"].loc[int(index)]
    return np.full(3, complex(row[f"p_{end}_mw"], row[f"q_{end}_mvar"]) / 3)


@pytest.mark.parametrize("name", NAMES)
def test_an_offset_from_the_first_frame_is_found_with_pandapower_as_the_truth(name, tmp_path):
    net, path = net_of(name), tmp_path / "net.json"
    pp.to_json(net, str(path))
    site = truephase.load_site(truephase.draft_site(path, out=tmp_path / "site.toml", pmus=4))
    phasors = []
    for pmu, spec in enumerate(site.spec.pmu):
        volts = true_volts(net, spec.node_names) * net.bus.vn_kv[int(spec.bus)] * 1e3 / 3**0.5
        amps = np.conj(1e6 * true_mva(net, site, pmu) / volts)
        phasors += [*volts * np.exp(0.05j * (pmu == 2)), *amps * np.exp(0.05j * (pmu == 2))]
    noise = 1 + 2e-4 * np.random.default_rng(SHIFT).normal(size=(200, len(phasors), 2)) @ [1, 1j]
    frames = truephase.Frames(1_780_000_000 * 10**9 + np.arange(200) * 10**8, noise * phasors)
    engine = truephase.Engine(site)
    [event] = [*engine.feed(frames, last=True).events, *engine.open_events(final=True)]
    assert (event.pmu, event.kind) == (site.pmu_names[2], "spoofed")
    assert event.peak_offset_rad == pytest.approx(0.05, abs=0.003)


def small_net(hertz=50):
    net = pp.create_empty_network(f_hz=hertz)
    for kilovolts in (110, 20, 20, 20, 10):
        pp.create_bus(net, kilovolts)
    pp.create_ext_grid(net, 0, vm_pu=1.02, va_degree=5)
    pp.create_line_from_parameters(net, 1, 2, 3, 0.2, 0.12, 250, 1, parallel=2, g_us_per_km=2)
    pp.create_switch(net, 2, 3, "b", z_ohm=0.3)
    pp.create_load(net, 3, 6, 2, const_z_p_percent=30, const_i_q_percent=40, scaling=0.8)
    pp.create_sgen(net, 2, 1, -0.2)
    pp.create_storage(net, 2, 0.5, 1)
    pp.create_shunt(net, 3, -0.6, 0.01, step=2, max_step=2)
    pp.create_shunt(net, 1, 0.3)
    return net


@pytest.mark.parametrize(
    ("group", "shift", "side"),
    [
        ("Dyn", 30, "hv"),
        ("Dyn", 150, "lv"),
        ("Dyn", 330, "hv"),
        ("YNd", 210, "lv"),
        ("YNd", 30, "hv"),
        ("YNyn", 0, "hv"),
        ("Dd", 120, "lv"),
    ],
)
def test_vector_groups_and_taps(group, shift, side):
    net = small_net(60)
    tap = {"tap_side": side, "tap_neutral": 1, "tap_pos": -2, "tap_step_percent": 1.5}
    pp.create_transformer_from_parameters(
        net, 0, 1, 12, 110, 21, 0.4, 11, 14, 0.5, shift, vector_group=group, parallel=2,
        tap_changer_type="Ratio", **tap,
    )  # fmt: skip
    network = assert_agrees(net)
    assert network.frequency_hz == 60 and not any("winding" in text for text in network.warnings)


@pytest.mark.parametrize("shifts", [(0, 0), (0, 150), (0, 330), (30, 30), (330, 0), (150, 30)])
def test_three_windings(shifts):
    net = small_net()
    pp.create_transformer3w_from_parameters(
        net, 0, 1, 4, 110, 20, 10, 40, 25, 15, 10, 8, 11, 0.3, 0.25, 0.35, 25, 0.1, *shifts,
        tap_side="hv", tap_neutral=0, tap_pos=2, tap_step_percent=1.2, tap_changer_type="Ratio",
    )  # fmt: skip
    pp.create_load(net, 4, 5, 1)
    assert_agrees(net)


def test_what_is_assumed_or_cannot_be_modelled_is_named():
    net = small_net()
    pp.create_transformer(net, 0, 1, "25 MVA 110/20 kV")
    assert any("zero-sequence" in text and "line 0" in text for text in assert_agrees(net).warnings)
    pp.create_gen(net, 3, 1, vm_pu=1.0)
    with pytest.raises(truephase.FeederError, match=r"gen 0: .*Run pandapower\.runpp"):
        truephase.load_feeder(net)
    pp.runpp(net, numba=False, init="dc")
    assert_agrees(net)
    net.trafo["shift_degree"] = 17.0
    with pytest.raises(truephase.FeederError, match="trafo 0: a shift of 17 degrees"):
        truephase.load_feeder(net)
    pp.create_ward(net, 2, 1, 1, 1, 1)
    with pytest.raises(truephase.FeederError, match="cannot model ward 0"):
        truephase.load_feeder(net)


def test_a_solution_other_than_pandapowers_is_refused():
    pp.runpp(net := networks.create_cigre_network_hv(), numba=False)
    with pytest.raises(truephase.FeederError, match="saved power flow is not the one"):
        truephase.load_feeder(net)


def test_a_file_is_only_data(tmp_path):
    net, mark = small_net(), tmp_path / "ran"
    pp.create_transformer(net, 0, 1, "25 MVA 110/20 kV", name=f"x\nExport Voltages {mark}")
    content = json.loads(pp.to_json(net))
    content["_object"]["name"] = {"_module": "os", "_class": "mkdir", "_object": str(mark)}
    (tmp_path / "net.json").write_text(json.dumps(content))
    assert_agrees(net, tmp_path / "net.json")
    assert not mark.exists()
    (tmp_path / "net.json").write_text('{"a": 1}')
    with pytest.raises(truephase.FeederError, match="not a pandapower network"):
        truephase.load_feeder(tmp_path / "net.json")


def test_a_matpower_case_through_the_converter_and_the_commands(tmp_path):
    from pandapower.converter.matpower import from_mpc, to_mpc

    to_mpc(networks.case33bw(), str(tmp_path / "case.mat"), init="flat")
    pp.to_json(net := from_mpc(str(tmp_path / "case.mat"), f_hz=60), str(tmp_path / "net.json"))
    assert_agrees(net, tmp_path / "net.json")
    command("init", "net.json", cwd=tmp_path)
    assert "P" in command("check", "site.toml", cwd=tmp_path).stdout
    site = truephase.load_site(tmp_path / "site.toml")
    attack = {"pmu": site.pmu_names[3], "offset_rad": 0.1, "start_s": 3}
    scenario = truephase.make_scenario(seconds=8, rate=10, attacks=[attack], seed=SHIFT)
    files = truephase.simulate(site, scenario, out=tmp_path / "data")
    [event] = truephase.correct(site, files.recording, meters=files.meters).events
    assert (event.pmu, event.peak_offset_rad) == (attack["pmu"], pytest.approx(0.1, abs=0.005))
