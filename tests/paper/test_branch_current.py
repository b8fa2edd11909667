import numpy as np
import pytest
from support import EVERYTHING, meshed_script, paper_site, placed_site

import truephase
from truephase import paper
from truephase.grid.powerflow import without_zero_sequence
from truephase.studies.probe_size import trial_snapshots
from truephase.studies.trials import draw_trials


@pytest.mark.parametrize(
    "feeder", ["ieee34", "ieee123", "13", "37", "LV", EVERYTHING], ids=lambda name: name[-12:]
)
def test_the_iterative_estimator_recovers_opendss_from_noiseless_data(feeder):
    site = paper_site(feeder) if feeder.startswith("ieee") else placed_site(feeder, 4)
    network, turn = site.network, np.exp(2.5j)
    snapshot = paper.make_snapshot(
        paper.BranchModel(site), site.channels.modelled * turn, network.leg_powers
    )
    estimate = paper.iterative_estimate(snapshot, tolerance_pu=1e-9)
    error = without_zero_sequence(network, estimate.voltages - network.voltages * turn)
    assert np.abs(error / network.base_volts).max() < 1e-6
    assert estimate.residual_sum < 1e-4


def test_the_sweeps_are_kirchhoffs_laws():
    site = paper_site()
    network, model = site.network, paper.BranchModel(site)
    legs = paper.equivalent_currents(network.leg_powers, network.leg_voltages(network.voltages))
    state = np.append(network.emf, model.backward_sweep(legs, network.voltages))
    assert np.abs((model.forward_sweep(state) - network.voltages) / network.base_volts).max() < 1e-6
    assert np.abs(model.node_currents(state) - network.leg_incidence.T @ legs).max() < 1e-4
    # The current that Line.L10 delivers to bus 820 is the reverse of what P820 measures.
    delivered = state[model.slacks + network.node_index["820.1"]]
    assert delivered == pytest.approx(-site.channels.modelled[site.channel_names.index("P820.IA")])


def test_the_closed_form_is_equation_19_and_k_is_equation_20():
    site = paper_site()
    [snapshot] = trial_snapshots(draw_trials(site, [0, 0.3, 0, 0, 0, 0], 1, 0))
    model, count = snapshot.model, len(site.channels)
    currents = paper.equivalent_currents(snapshot.leg_powers, snapshot.flat_leg_voltages)
    z = np.concatenate([snapshot.phasors, snapshot.slack, currents])
    # The explicit Jacobian, on the states in which every node balances.
    states = model.state_from(np.eye(z.size - count, dtype=complex)).T
    h = np.vstack([model.jacobian()[:count] @ states, np.eye(z.size - count)])
    root = 1 / np.sqrt(np.append(snapshot.phasor_variance, snapshot.supply_variance))
    scale = np.sqrt(snapshot.supply_variance)
    solution = scale * np.linalg.lstsq(root[:, None] * h * scale, root * z)[0]

    estimate = paper.closed_form_estimate(snapshot)
    assert np.abs((estimate.supply - solution) / scale).max() < 1e-3
    residual = paper.residual_sensitivity(snapshot) @ z
    assert np.abs(root * (residual - (z - h @ solution))).max() < 1e-3
    assert estimate.residual_sum == pytest.approx((np.abs(root * residual) ** 2).sum())


@pytest.mark.parametrize("method", ["probing", "golden", "alternating"])
def test_a_meshed_feeder_is_refused_with_a_pointer_to_joint(tmp_path, method):
    site = truephase.load_site(
        {"feeder": meshed_script(tmp_path), "pmu": [{"name": "A", "bus": "north", "trusted": True}]}
    )
    with pytest.raises(truephase.MeshedFeederError, match=r"closes a loop.*--method joint"):
        truephase.Engine(site, settings=truephase.Settings(method=method))
