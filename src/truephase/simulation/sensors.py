"""What PMUs and meters make of the truth: noise, standing errors, attacks and faults."""

import numpy as np

from truephase.arrays import Complexes, Floats, Ints, unit
from truephase.measurements.frames import MeterReadings
from truephase.measurements.site import Site
from truephase.simulation.scenario import ChannelFault, Scenario, pmu_index

_SPIKE_RAD = (0.05, 0.4)


def noisy_phasors(site: Site, true: Complexes, random: np.random.Generator) -> Complexes:
    """Add Gaussian noise, with a third of the stated largest errors as standard deviation."""
    accuracy = site.spec.accuracy
    size, angle = random.standard_normal((2, *true.shape), np.float32)
    return np.asarray(
        true * ((1 + size * (accuracy.pmu_magnitude / 3)) * unit(angle * (accuracy.pmu_angle / 3)))
    )


def noisy_readings(
    site: Site, time_ns: Ints, powers_va: Complexes, random: np.random.Generator
) -> MeterReadings:
    """Return a reading for each finite entry of `powers_va`: times by devices by phases."""
    row, device, phase = np.nonzero(np.isfinite(powers_va.real))
    true = np.ascontiguousarray(powers_va[row, device, phase]).view(float)
    read = true * (1 + site.spec.accuracy.meter / 3 * random.standard_normal(true.size))
    return MeterReadings(time_ns[row], device, read.view(complex), phase)


def true_offsets(site: Site, scenario: Scenario, seconds: Floats) -> Floats:
    """Return frames by PMUs: what each clock adds to the angles, not wrapped."""
    offsets = np.zeros((seconds.size, len(site.pmu_names)))
    for attack in scenario.attacks:
        drift = attack.ramp_us_per_s / site.microseconds(1.0) * (seconds - attack.start_s)
        offsets[:, pmu_index(site, attack.pmu)] += (attack.offset_rad + drift) * attack.covers(
            seconds
        )
    return offsets


class Pmus:
    def __init__(self, site: Site, scenario: Scenario, random: np.random.Generator) -> None:
        self.site, self.scenario, self.random = site, scenario, random
        accuracy = site.spec.accuracy
        ratio, angle = np.clip(random.standard_normal((2, len(site.channels))), -3, 3) / 3
        self.gain = (1 + accuracy.instrument_ratio * ratio) * unit(
            accuracy.instrument_angle * angle
        )
        self._stuck: dict[ChannelFault, Complexes] = {}

    def measure(self, seconds: Floats, true: Complexes, offsets: Floats) -> Complexes:
        scenario, random, pmu = self.scenario, self.random, self.site.channels.pmu
        spiked = random.random(offsets.shape) < scenario.spikes
        jump = random.uniform(*_SPIKE_RAD, offsets.shape) * random.choice([-1, 1], offsets.shape)
        turn = unit(offsets + spiked * jump + self.system_angle(seconds)[:, None])
        phasors = noisy_phasors(self.site, true * self.gain * turn[:, pmu], random)
        for fault in scenario.faults:
            self._spoil(phasors, np.flatnonzero(fault.covers(seconds)), fault)
        phasors[(random.random(offsets.shape) < scenario.lost_frames)[:, pmu]] = np.nan
        return phasors.astype(np.complex64)

    def system_angle(self, seconds: Floats) -> Floats:
        """The angle of a system whose frequency offset itself wanders by half."""
        speed = 2 * np.pi / 300
        return np.asarray(
            2
            * np.pi
            * self.scenario.frequency_offset_hz
            * (seconds + 0.5 * np.sin(speed * seconds) / speed)
        )

    def _spoil(self, phasors: Complexes, rows: Ints, fault: ChannelFault) -> None:
        channels = self.site.channels
        for voltage in (True, False):
            own = channels.of(pmu_index(self.site, fault.pmu), voltage=voltage)
            own = (
                own[[not fault.channels or channels.labels[c] in fault.channels for c in own]]
                if own.size
                else own
            )
            if not rows.size or not own.size:
                continue
            cells = np.ix_(rows, own)
            if fault.kind == "frozen":
                phasors[cells] = self._stuck.setdefault(fault, phasors[rows[0]].copy())[own]
            elif fault.kind in ("rolled", "swapped"):
                source = (
                    np.roll(own, -1) if fault.kind == "rolled" else np.append(own[:-2], own[:-3:-1])
                )
                phasors[cells] = phasors[np.ix_(rows, source)]
            else:
                phasors[cells] *= {
                    "reversed": -1,
                    "dead": 0,
                    "lost": np.nan,
                    "ratio": fault.factor,
                }[fault.kind]


class Meters:
    """Gathers the devices' true powers, and reads them as the site's meters would."""

    def __init__(self, site: Site, scenario: Scenario, random: np.random.Generator) -> None:
        self.site, self.scenario, self.random = site, scenario, random
        count = len(site.network.devices)
        self._absent = random.permutation(count) < round(scenario.absent_meters * count)
        self._no_kvar = random.permutation(count) < round(scenario.meters_without_kvar * count)
        self._factor = np.ones(count)
        for meter in scenario.bad_meters:
            index = site.network.device_index[meter.element.lower()]
            self._factor[index], self._absent[index] = meter.factor, False

    def read(self, time_ns: Ints, powers_va: Complexes) -> MeterReadings:
        """`powers_va` is times by devices by (total, A, B, C)."""
        powers = powers_va * self._factor[:, None]
        by_phase = np.isfinite(powers[:1, :, 1:]).any(axis=(0, 2)) & self.scenario.meters_by_phase
        powers[:, by_phase, 0] = powers[:, ~by_phase, 1:] = powers[:, self._absent] = np.nan
        powers.imag[:, self._no_kvar] = np.nan
        return noisy_readings(self.site, time_ns, powers, self.random)
