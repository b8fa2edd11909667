"""What PMUs and meters make of the truth: noise, standing errors, attacks and faults."""

import numpy as np

from truephase.arrays import Complexes, Floats, Ints, as_complex, unit
from truephase.measurements.frames import MeterReadings
from truephase.measurements.site import Site
from truephase.simulation.scenario import ChannelFault, Scenario, pmu_index

_SPIKE_RAD = (0.05, 0.4)
_LIGHTEST_LOAD = 0.02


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


class Pmus:
    """The instrument transformers, the PMUs' noise, and what is wrong with either."""

    def __init__(self, site: Site, scenario: Scenario, random: np.random.Generator) -> None:
        self.site, self.scenario, self.random = site, scenario, random
        accuracy, count = site.spec.accuracy, len(site.channels)
        ratio, angle = np.clip(random.standard_normal((2, count)), -3, 3) / 3
        self.gain = (1 + accuracy.instrument_ratio * ratio) * unit(
            accuracy.instrument_angle * angle
        )
        [self._flaws] = random.spawn(1)
        self._drift = scenario.instrument_drift * as_complex(self._flaws.standard_normal(2 * count))
        self._drift_start = self._flaws.uniform(0, 2 * np.pi, count)
        self._light_load = self._flaws.uniform(0.5, 1.5, count) * ~site.channels.is_voltage
        self._noise_state = np.zeros((1, 2, count))
        self._stuck: dict[ChannelFault, Complexes] = {}

    def measure(self, seconds: Floats, true: Complexes, turn_rad: Floats) -> Complexes:
        """Return frames by channels, with `turn_rad` (frames by PMUs) added to the angles."""
        scenario, random, pmu = self.scenario, self.random, self.site.channels.pmu
        spiked = random.random(turn_rad.shape) < scenario.spikes
        jump = random.uniform(*_SPIKE_RAD, turn_rad.shape) * random.choice([-1, 1], turn_rad.shape)
        jitter = scenario.clock_jitter_rad * self._flaws.standard_normal(turn_rad.shape)
        turn = unit(turn_rad + spiked * jump + jitter)
        phasors = true * self._gains(seconds, true) * turn[:, pmu] * self._noise(len(true))
        for fault in scenario.faults:
            self._spoil(phasors, np.flatnonzero(fault.covers(seconds)), fault)
        phasors[(random.random(turn_rad.shape) < scenario.lost_frames)[:, pmu]] = np.nan
        return np.asarray(phasors, np.complex64)

    def _gains(self, seconds: Floats, true: Complexes) -> Complexes:
        scenario, gain = self.scenario, self.gain
        if scenario.instrument_drift:
            day = np.sin(2 * np.pi * seconds[:, None] / 86400 + self._drift_start)
            gain = gain * (1 + self._drift * day)
        if scenario.ct_light_load_error:
            # The magnetising current is a larger share of a small one: the CT reads low and leads.
            loading = np.maximum(np.abs(true) / self.site.channels.typical, _LIGHTEST_LOAD)
            error = scenario.ct_light_load_error * self._light_load * (loading**-0.5 - 1)
            gain = gain * (1 + (-0.5 + 1j) * error)
        return np.asarray(gain)

    def _noise(self, frames: int) -> Complexes:
        """Return factors near 1, alike across a PMU's phases and from frame to frame if asked."""
        scenario, accuracy, channels = self.scenario, self.site.spec.accuracy, self.site.channels
        draws = self.random.standard_normal((2, frames, len(channels)), np.float32).swapaxes(0, 1)
        if shared := scenario.noise_across_phases:
            common = self._flaws.standard_normal((frames, 2, 2 * len(channels.pmu_names)))
            groups = 2 * channels.pmu + channels.is_voltage
            draws = (1 - shared) ** 0.5 * draws + shared**0.5 * common[:, :, groups]
        if (kept := scenario.noise_across_frames) and frames:
            from scipy.signal import lfilter  # It takes a second to import.

            draws, self._noise_state = lfilter(
                [(1 - kept**2) ** 0.5], [1, -kept], draws, axis=0, zi=self._noise_state
            )
        sigma = np.outer([accuracy.pmu_magnitude / 3, accuracy.pmu_angle / 3], [1] * len(channels))
        for voltage, given in ((True, scenario.voltage_noise), (False, scenario.current_noise)):
            if given is not None:
                sigma[:, channels.is_voltage == voltage] = given
        return np.asarray((1 + draws[:, 0] * sigma[0]) * unit(draws[:, 1] * sigma[1]))

    def _spoil(self, phasors: Complexes, rows: Ints, fault: ChannelFault) -> None:
        channels = self.site.channels
        for voltage in (True, False):
            affected = channels.of(pmu_index(self.site, fault.pmu), voltage=voltage)
            affected = (
                affected[
                    [not fault.channels or channels.labels[c] in fault.channels for c in affected]
                ]
                if affected.size
                else affected
            )
            if not rows.size or not affected.size:
                continue
            cells = np.ix_(rows, affected)
            if fault.kind == "frozen":
                phasors[cells] = self._stuck.setdefault(fault, phasors[rows[0]].copy())[affected]
            elif fault.kind in ("rolled", "swapped"):
                source = (
                    np.roll(affected, -1)
                    if fault.kind == "rolled"
                    else np.append(affected[:-2], affected[:-3:-1])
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
