"""Repair decoded frames as far as the operators allow, mark them in STAT, and serve them."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from truephase.arrays import NS, Bools, Floats, Ints
from truephase.formats.c37.data import DataBlock, DataCodec, Stat, time_quality_of
from truephase.formats.c37.framing import MAX_FRAME
from truephase.live.relay.repair import Repairer
from truephase.live.transport.server import StreamServer
from truephase.measurements.frames import Frames
from truephase.measurements.overrides import Override, Overrides
from truephase.measurements.site import Site

_IN_DOUBT = np.uint16(Stat.SYNC_LOST | Stat.TIME_QUALITY)
_QUALITY = np.uint16(Stat.TIME_QUALITY)


class Publisher:
    def __init__(self, site: Site, server: StreamServer, bound_limit_us: float) -> None:
        self.site, self.server, self.bound_limit_us = site, server, bound_limit_us
        self.repairer, self.overrides = Repairer(site), Overrides(site.pmu_names)
        self._given: Sequence[Override] = ()
        self.counts: Counter[str] = Counter()

    def use(self, site: Site) -> None:
        self.site, self.repairer = site, Repairer(site, self.repairer)
        self.overrule(self._given)

    def overrule(self, given: Sequence[Override]) -> None:
        self._given, self.overrides = given, Overrides(self.site.pmu_names, given)

    def publish(
        self, codec: DataCodec, frames: Frames, block: DataBlock, late_s: Floats, is_timely: bool
    ) -> None:
        """`late_s` is frames by PMUs. Unless `is_timely`, the instants themselves are in doubt."""
        angles, doubt, bound = self.repairer.judge(frames)
        if (guidance := self.repairer.guidance) is not None:
            doubt |= self.site.microseconds(guidance.bound_rad) > self.bound_limit_us
        altered, stat = (angles != 0) | (late_s != 0), block.stat
        if self.overrides:
            alone, unsure = self._overruled(frames.time_ns)
            doubt |= unsure | (alone & altered)
            # A frame with a wrong stamp can only go by its arrival. Its angles are as they came.
            stat = stat | (alone & (late_s != 0)) * np.uint16(Stat.BY_ARRIVAL)
            as_sent = -2 * np.pi * np.remainder(self.site.frequency_hz * late_s, 1)
            angles, altered = np.where(alone, as_sent, angles), altered & ~alone
        present = block.stat & int(Stat.ERROR) != Stat.ABSENT
        doubt = (doubt | (not is_timely)) & present
        self.counts["published"] += len(frames)
        self.counts["doubted"] += int(np.count_nonzero(doubt))
        if codec.frame_size > MAX_FRAME:
            return
        self.server.second = int(frames.time_ns[0]) // NS
        self.server.configure(codec.config)
        if self.server.has_audience:
            quality = time_quality_of(bound / (2 * np.pi * self.site.frequency_hz))
            quality = np.maximum(stat & _QUALITY, quality * (present & (bound > 0)))
            stat = stat & np.uint16(0xFFFF ^ Stat.CONFIG_CHANGE ^ Stat.TIME_QUALITY) | quality
            stat |= (altered & present) * np.uint16(Stat.MODIFIED) | doubt * _IN_DOUBT
            stat |= np.uint16(Stat.CONFIG_CHANGE * self.server.has_just_changed)
            angle_rad = block.angle_rad - angles[:, codec.phasor_station]
            self.server.send(
                codec.encode(replace(block, angle_rad=angle_rad, stat=stat)), codec.frame_size
            )

    def _overruled(self, time_ns: Ints) -> tuple[Bools, Bools]:
        """Return frames by PMUs: which must be left alone, and which of those are in doubt.

        An acceptance holds at once, and the PMU is in doubt until it has been judged under it.
        """
        alone, unsure = np.zeros((2, len(time_ns), len(self.site.pmu_names)), bool)
        guidance = self.repairer.guidance
        for span, in_force in self.overrides.spans(time_ns):
            is_news = in_force.accepted_ns != (guidance.accepted_ns if guidance else 0)
            unsure[span] = in_force.in_maintenance | is_news
            alone[span] = unsure[span] | in_force.is_stopped
        return alone, unsure
