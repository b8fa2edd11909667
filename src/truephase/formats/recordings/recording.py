"""A recording: any number of files, read as one run of frames for a site."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from truephase.arrays import NS, Bools, Complexes, Floats, Ints, iso_time, unit
from truephase.errors import InputError, listed, suggestion
from truephase.formats.notes import Notes
from truephase.formats.recordings.alignment import aligned
from truephase.formats.recordings.angles import Source, angle_units, check_phases
from truephase.formats.recordings.binding import SCALES, Binder, Bound
from truephase.formats.recordings.flags import flagged, pmu_words, with_bad_clocks
from truephase.formats.recordings.opening import FilePaths, as_paths, gathered_notes, open_streams
from truephase.formats.recordings.plausibility import check_units, stream_unit_scales
from truephase.formats.recordings.spellings import PER_UNIT
from truephase.formats.recordings.stamps import stamp_warnings
from truephase.formats.recordings.stream import ALWAYS, Span, Stream, overlap
from truephase.formats.recordings.taps import Link, Tap
from truephase.formats.recordings.timing import checked_timing
from truephase.measurements.frames import Frames
from truephase.measurements.site import Site
from truephase.memory import Sources, Spool


def to_phasors(values: Floats, rectangular: Bools) -> Complexes:
    """Join pairs of columns: magnitude and degrees, or real and imaginary."""
    first, second = values[:, ::2], values[:, 1::2]
    if second.dtype != np.float32 and (np.abs(second) > 720).any():
        second = np.where(rectangular, second, np.remainder(second, 360))
    phasors = unit(np.multiply(second, np.pi / 180, dtype=np.float32, order="C"))
    phasors *= first.astype(np.float32, order="C")
    if rectangular.any():
        phasors[:, rectangular] = first[:, rectangular] + 1j * second[:, rectangular]
    return phasors


class Recording:
    """Reads in blocks, so memory does not grow with the length of a recording that is in order."""

    def __init__(self, site: Site, files: FilePaths, streams: list[Stream] | None = None) -> None:
        """`streams` are those of the `files`, if they are open already."""
        self.site, self.paths, self._notes = site, as_paths(files), Notes()
        self.streams = streams or open_streams(self.paths, site.spec.recording)
        self.name = str(self.paths[0]) + (" and the other files" * (len(self.paths) > 1))
        binder = Binder(site)
        self.bounds = [binder.bind(stream.columns, stream.file.path) for stream in self.streams]
        """For each stream, what each of its columns is to the site."""
        self.owners = list(map(binder.owners, (s.columns for s in self.streams), self.bounds))
        """For each stream, the PMU of each status or frequency column."""
        self._settle_angles()
        self._rectangular = np.zeros(len(site.channels), bool)
        self._stat_slots: dict[tuple[int, str], int] = {}
        """The merged table has each channel's two parts, and then each status column."""
        taps = [t for t in map(self._tap, self.streams, self.bounds, self.owners) if t.links]
        self._check_coverage()
        self._stat_pmu = np.array([pmu for pmu, _ in self._stat_slots], int)
        target_pmu = np.append(np.repeat(site.channels.pmu, 2), self._stat_pmu)
        timing = checked_timing(taps, target_pmu, site.pmu_names, site.channels.trusted.tolist())
        self._taps, self._set_aside = timing.taps, timing.set_aside
        timed = [tap for tap in self._taps if tap.stream.outline.rows]
        if not timed:
            raise InputError(f"{self.name}: no row of the site's PMUs has a time. Export it again.")
        self.first_ns = min(tap.stream.outline.first_ns for tap in timed)
        self.last_ns = max(tap.stream.outline.last_ns for tap in timed)
        self.period_ns = min((tap.period_ns for tap in timed if tap.period_ns), default=0)
        order = "in order" if all(tap.stream.outline.rises for tap in timed) else "sorted"
        reading = f"{iso_time(self.first_ns)[:19]} to {iso_time(self.last_ns)[:19]} UTC"
        rate = f", {NS / self.period_ns:.4g} a second" if self.period_ns else ""
        self._notes.decide(self.name, "Span", reading, f"the rows, {order}{rate}", "timezone")
        self._notes.warnings += timing.warnings + stamp_warnings(site, self._taps) + self._twins()

    @property
    def is_staggered(self) -> bool:
        """Whether a table gives its PMUs rows of their own, stamped a little apart."""
        return any(tap.is_sparse for tap in self._taps)

    def instants(self, pmu: int, time_ns: Ints) -> Ints:
        """Return the times that `frames` gives to one PMU's rows of such a table."""
        target = 2 * np.flatnonzero((self.site.channels.pmu == pmu) & self.carried)[:1]
        grids = (t.grid for t in self._taps if t.is_sparse and np.isin(target, t.targets).any())
        return grid.nearest(time_ns) if (grid := next(grids, None)) else time_ns

    @cached_property
    def unlocked_pmus(self) -> list[int]:
        """The PMUs that admit a bad clock at any time."""
        return with_bad_clocks(self._taps, 2 * len(self.site.channels), self._stat_pmu)

    def why_absent(self, pmu: int) -> str | None:
        """Return why `frames` holds nothing of a PMU, if that was known before it was read."""
        if not self.carried[self.site.channels.pmu == pmu].any():
            return "the recording has no columns for it"
        return self._set_aside.get(pmu)

    @property
    def notes(self) -> Notes:
        """What has been dropped or flagged so far."""
        return gathered_notes(self.streams, self._notes)

    def frames(self, span: Span = ALWAYS) -> Iterator[Frames]:
        """Yield blocks of frames in time order.

        Raises:
            InputError: the values are in units other than the site file says.
        """
        # Later on, a feeder that is dead or faulted must not be taken for a wrong unit.
        checked, count = span[0] > self.first_ns, 2 * len(self.site.channels)
        width = count + self._stat_pmu.size
        channels, pairs = self.site.channels, {}
        for pmu, name in enumerate(self.site.pmu_names):
            own = channels.of(pmu, voltage=True)
            if len(own := own[self.carried[own] & ~self._rectangular[own]]) > 1:
                pairs[name] = 2 * own[0] + 1, 2 * own[1] + 1
        for times, values in aligned(self._taps, width, self._notes.dropped_rows, span):
            check_phases(values, pairs, f"{self.name}, from {iso_time(times[0])}")
            phasors = to_phasors(values[:, :count], self._rectangular)
            checked = checked or check_units(self.site, phasors, self.name)
            frames = Frames(times, phasors)
            if self._stat_pmu.size:
                stat = pmu_words(values[:, count:], self._stat_pmu, len(self.site.pmu_names))
                frames = flagged(frames, stat, self.site.channels, self._notes)
            yield frames

    def _settle_angles(self) -> None:
        """Scale each column of angles whose unit neither its file nor the site file states."""
        site, angles, others = self.site, [], []
        for s, stream in enumerate(self.streams):
            for k, (column, bound) in enumerate(zip(stream.columns, self.bounds[s], strict=True)):
                if column.role == "frequency" and k in self.owners[s]:
                    others.append(Source((s, k), site.pmu_names[self.owners[s][k]]))
                elif bound:
                    label = None if bound.channel is None else site.channels.labels[bound.channel]
                    own = Source((s, k), site.pmu_names[bound.pmu], label or column.signal, label)
                    stated = site.spec.recording.angle_unit or site.spec.pmu[bound.pmu].angle_unit
                    is_open = not stated and column.unit not in ("deg", "rad")
                    angles += [own] * (bound.part == "ang" and is_open)
                    others += [own] * (bound.part == "mag")
        for (s, k), found in angle_units(self.streams, angles, others, self._notes).items():
            self.bounds[s][k] = (bound := self.bounds[s][k]) and replace(bound, scale=SCALES[found])

    def _tap(self, stream: Stream, bounds: list[Bound | None], owners: dict[int, int]) -> Tap:
        links, units = [], stream_unit_scales(self.site, stream, bounds)
        for k, bound in enumerate(bounds):
            if bound is not None and bound.channel is not None:
                target = 2 * bound.channel + (bound.part in ("ang", "im"))
                links.append(Link(target, k, bound.scale * units.get(k, 1), bound.part == "ang"))
                self._rectangular[bound.channel] |= bound.part in ("re", "im")
        for k, pmu in owners.items():
            if (column := stream.columns[k]).role == "stat":
                slot = self._stat_slots.setdefault((pmu, column.name), len(self._stat_slots))
                links.append(Link(2 * len(self.site.channels) + slot, k))
        return Tap(stream, sorted(links))

    def _check_coverage(self) -> None:
        channels = self.site.channels
        parts: list[set[str]] = [set() for _ in channels.names]
        unused, remarks = dict[str, None](), dict[str, None]()
        for stream, bounds, owners in zip(self.streams, self.bounds, self.owners, strict=True):
            for index, (column, bound) in enumerate(zip(stream.columns, bounds, strict=True)):
                if bound is not None and bound.channel is not None:
                    parts[bound.channel].add(bound.part)
                    if column.remark and (column.remark != PER_UNIT or self.site.has_model):
                        remarks[f"{column.remark!r} in {column.name!r}"] = None
                elif column.role != "stat" or not (index in owners or column.station):
                    unused[column.name] = None
        advice = (
            "Run 'truephase inspect' on the file, and paste its mapping into the site file, or "
            "have it written there with --write."
        )
        for name, channel_parts in zip(channels.names, parts, strict=True):
            if channel_parts and channel_parts not in ({"mag", "ang"}, {"re", "im"}):
                raise InputError(
                    f"{self.name}: {name} has {' and '.join(sorted(channel_parts))}, "
                    "but needs mag and ang, "
                    f"or re and im.{suggestion(name, unused)} {advice}"
                )
        self.carried: Bools = np.array([bool(held) for held in parts])
        """The site's channels that the recording has."""
        present = channels.by_pmu(self.carried) > 0
        needed = channels.trusted if channels.trusted.any() else np.ones_like(present)
        if not (present & needed).any():
            name = channels.names[channels.of(int(needed.argmax()), voltage=True)[0]]
            whom = "the trusted PMU" if channels.trusted.any() else "any PMU"
            raise InputError(
                f"{self.name}: no columns for {whom}, such as '{name}.mag'."
                f"{suggestion(name + '.mag', unused)} {advice}"
            )
        lacking = ~self.carried & (self.site.has_model | ~present[channels.pmu])
        if absent := [channels.names[channel] for channel in np.flatnonzero(lacking)]:
            self._notes.warn(f"The recording has no columns for {listed(absent)}. {advice}")
        if unused:
            self._notes.warn(f"Columns that were not used: {listed(list(unused))}.")
        if remarks:
            self._notes.warn(
                f"These words in headers were not applied: {listed(list(remarks), 3)}. If they "
                "scale the values, set pt_ratio, ct_ratio or angle_unit in the site file."
            )
        names = listed(self.site.pmu_names, 4)
        reading = f"{self.carried.sum():,} phasors of {present.sum():,} PMUs: {names}"
        evidence = "the site file" if self.site.is_file else "the columns' and the files' names"
        left = f"; {len(unused):,} columns not used" * bool(unused)
        self._notes.decide(self.name, "Phasors", reading + left, evidence, "channels")

    def _twins(self) -> list[str]:
        """Name the PMUs that two different stations send at once, as with a factory's default."""
        senders: dict[int, dict[tuple[int | None, str | None], Stream]] = {}
        for stream, bounds in zip(self.streams, self.bounds, strict=True):
            for column, bound in zip(stream.columns, bounds, strict=True):
                if bound and bound.channel is not None and column.id_code is not None:
                    senders.setdefault(bound.pmu, {})[column.id_code, column.address] = stream
        return [
            f"{self.site.pmu_names[pmu]} comes from several stations at once ("
            f"{listed([f'ID code {code}' + f' at {at}' * bool(at) for code, at in own])}), and is "
            "lost where they differ. Choose with id_code or address in the site file."
            for pmu, own in senders.items()
            if len(own) > 1 and overlap(own.values())
        ]


def read_frames(site: Site, files: Sources) -> Frames:
    """Read a whole recording, of any supported format, into memory.

    Args:
        site: a loaded `Site`.
        files: one path or DataFrame, or several.

    Returns:
        `time_ns`, and `phasors` as times by `site.channel_names`, in volts and amperes. NaN is a
        lost value.

    Raises:
        InputError: a file cannot be read, or holds none of the channels.

    Example:
        >>> truephase.read_frames(site, "pmu.csv").phasors.shape == (80, len(site.channel_names))
        True
    """
    with Spool() as spool:
        return Frames.joined(list(Recording(site, spool.paths(files)).frames()))
