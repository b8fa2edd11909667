"""The fast solve against equations 6 to 14, 19 and 20, written out from the feeder's own data."""

import numpy as np
import pytest
from support import paper_site

import truephase
from truephase import paper
from truephase.studies.coordinated import coordinated_shifts, share_that_passes
from truephase.studies.trials import draw_trials, score_trials

PARENTS = {"chain": [0, 1, 2], "tree": [0, 1, 1, 2, 2, 3]}  # Branch p feeds bus p + 1.


class Literal:
    """A three-phase radial feeder with a load on every node, in the paper's real vectors."""

    def __init__(self, parents, folder):
        random, self.parents, count = np.random.default_rng(len(parents)), parents, len(parents)
        mutual = random.uniform(0.1, 0.3, (count, 3, 3)) * (1 + 2j)
        self.z = mutual + mutual.transpose(0, 2, 1) + np.eye(3) * (0.8 + 1.2j)
        self.powers = random.uniform(5e4, 2e5, 3 * count) * (1 + 0.4j)
        lines = ["new circuit.c basekv=12.47 bus1=b0 r1=0 x1=1e-6 r0=0 x0=1e-6"]
        for p, parent in enumerate(parents):
            r, x = (
                " | ".join(" ".join(map(str, row)) for row in m)
                for m in (self.z[p].real, self.z[p].imag)
            )
            lines.append(
                f"new line.l{p} bus1=b{parent} bus2=b{p + 1} rmatrix=[{r}] xmatrix=[{x}] "
                "cmatrix=[0 | 0 0 | 0 0 0]"
            )
            for k, s in enumerate(self.powers[3 * p : 3 * p + 3] / 1e3):
                lines.append(
                    f"new load.d{p}_{k} phases=1 bus1=b{p + 1}.{k + 1} kv=7.2 kw={s.real} "
                    f"kvar={s.imag} vminpu=0.7"
                )
        lines += ["set voltagebases=[12.47]", "calcvoltagebases"]
        (folder / "f.dss").write_text("\n".join(lines))
        pmus = [
            {"name": "A", "bus": "b0", "element": "Line.l0", "trusted": True},
            {"name": "B", "bus": "b2", "element": f"Line.l{parents.index(2)}"},
        ]
        self.site = truephase.load_site({"feeder": str(folder / "f.dss"), "pmu": pmus})
        noise = 1 + 0.003 * random.normal(size=24).view(complex)
        self.read = self.powers * (1 + 0.01 * random.normal(size=3 * count))
        self.snapshot = paper.make_snapshot(
            paper.BranchModel(self.site), self.site.channels.modelled * noise, self.read
        )

    def pick(self, block):
        """The three phases of the slack (0) or of a branch's current (p + 1), from x (6)."""
        return np.eye(3 * len(self.parents) + 3)[3 * block : 3 * block + 3]

    def voltage(self, bus):  # (12)
        if not bus:
            return self.pick(0)
        return self.voltage(self.parents[bus - 1]) - self.z[bus - 1] @ self.pick(bus)

    def balance(self, bus):  # (13)
        leaving = [self.pick(p + 1) for p, parent in enumerate(self.parents) if parent == bus]
        return self.pick(bus) - sum(leaving)

    def matrices(self):
        """H and W for z = (PMUs, the weak prior on the slack, equivalent currents) (7, 8, 11)."""
        second = self.pick(self.parents.index(2) + 1)
        balances = [self.balance(bus + 1) for bus in range(len(self.parents))]
        h = np.vstack(
            [self.voltage(0), self.pick(1), self.voltage(2), second, self.pick(0), *balances]
        )
        variance = np.append(self.snapshot.phasor_variance, self.snapshot.supply_variance)
        return np.kron(h.real, np.eye(2)) + np.kron(h.imag, [[0, -1], [1, 0]]), np.diag(
            1 / variance.repeat(2)
        )

    def measurements(self, voltages):  # (10, 11)
        snapshot = self.snapshot
        currents = np.conj(self.read / voltages)
        return np.concatenate([snapshot.phasors, snapshot.slack, currents]).view(float)

    def node_voltages(self, x):
        buses = range(1, len(self.parents) + 1)
        return np.vstack([self.voltage(bus) for bus in buses]) @ x.view(complex)

    def ours(self, estimate):
        index = self.site.network.node_index
        nodes = [index[f"b{p + 1}.{k}"] for p in range(len(self.parents)) for k in (1, 2, 3)]
        return estimate.voltages[nodes] * np.exp(-1j * self.snapshot.clock_rad)


@pytest.fixture(params=PARENTS)
def literal(request, tmp_path):
    return Literal(PARENTS[request.param], tmp_path)


def test_the_closed_form_is_equations_14_19_and_20(literal):
    (h, w), snapshot = literal.matrices(), literal.snapshot
    z = literal.measurements(np.tile(snapshot.slack, len(literal.parents)))  # (14)
    solver = np.linalg.inv(h.T @ w @ h) @ h.T @ w  # (19)
    residual = (np.eye(len(z)) - h @ solver) @ z  # (20)
    estimate = paper.closed_form_estimate(snapshot)
    assert literal.ours(estimate) == pytest.approx(literal.node_voltages(solver @ z), rel=1e-6)
    assert estimate.residual_sum == pytest.approx(residual @ w @ residual, rel=1e-4)
    ours = (paper.residual_sensitivity(snapshot) @ z.view(complex)).view(float)
    assert np.abs(np.sqrt(w) @ (ours - residual)).max() < 1e-3


def test_the_iteration_is_steps_1_to_5(literal):
    (h, w), snapshot = literal.matrices(), literal.snapshot
    voltages, x = np.tile(snapshot.slack, len(literal.parents)), np.zeros(h.shape[1])
    for _ in range(30):
        z = literal.measurements(voltages)
        x = x + np.linalg.solve(h.T @ w @ h, h.T @ w @ (z - h @ x))  # (4, 5)
        voltages = literal.node_voltages(x)
    estimate = paper.iterative_estimate(snapshot, tolerance_pu=1e-10)
    assert literal.ours(estimate) == pytest.approx(voltages, rel=1e-6)
    assert estimate.residual_sum == pytest.approx((z - h @ x) @ w @ (z - h @ x), rel=1e-4)


def test_a_coordinated_attack_passes_the_residual_test_and_is_still_measured():
    site = paper_site()
    shifts = coordinated_shifts(site, 0.5)
    assert shifts[0] == 0 and (shifts[1:] > 0).all()
    assert (
        share_that_passes(site, shifts, 100, 0)
        > 0.5
        > 5 * share_that_passes(site, 2 * shifts, 100, 0)
    )
    assert (
        score_trials(draw_trials(site, shifts, 100, 0), truephase.Settings()).offset_error_rad
        < shifts.max() / 2
    )


@pytest.mark.parametrize("method", ["no_such_module:Thing", "os:getcwd", "paper:"])
def test_a_method_of_ones_own_that_is_none_is_refused(method):
    with pytest.raises(truephase.InputError, match="--method"):
        truephase.Engine(paper_site(), settings=truephase.Settings(method=method))
