"""Work out why the monitor cannot see, naming each cause once and none of its effects."""

import numpy as np

from truephase.arrays import Ints
from truephase.errors import listed
from truephase.live.ipc.messages import RelayStatus
from truephase.measurements.site import Site

LOST_WINDOWS = (3, 10)  # Of a trusted PMU, and of any other. Its source's own alarm comes first.
_HOST_LEAD_S = 2.0


def conditions(
    site: Site,
    relay: RelayStatus,
    *,
    unseen_windows: Ints,
    in_maintenance: set[str],
    is_blind: bool,
    stale_meters: str | None,
    storage: str | None,
) -> dict[tuple[str, str], str | None]:
    """Return the reason for each condition that holds, by its kind and subject.

    `unseen_windows` are how many in a row each PMU has had no offset in.
    """
    found: dict[tuple[str, str], str | None] = {}
    trusted = {
        name
        for name, is_trusted in zip(site.pmu_names, site.channels.trusted, strict=True)
        if is_trusted
    }
    for source in relay.sources:
        if source.problem and not (source.pmus and in_maintenance >= {*source.pmus}):
            carries = f" It carries {listed(source.pmus)}." * bool(source.pmus)
            takeover = " The other clocks serve as the reference." * bool(trusted & {*source.pmus})
            found["source", source.url] = f"{source.url}: {source.problem}.{carries}{takeover}"
    explained = {pmu for source in relay.sources if source.problem for pmu in source.pmus}
    explained |= {pmu for source in relay.sources if source.is_faltering for pmu in source.pmus}
    explained |= in_maintenance
    uncarried = {*site.pmu_names} - {pmu for source in relay.sources for pmu in source.pmus}
    if found or not relay.sources or not all(source.frames for source in relay.sources):
        explained |= uncarried
    if relay.analysis_problem:
        found["analysis", ""] = (
            f"The analysis: {relay.analysis_problem}. Frames are passed on, marked as in doubt "
            "once its last word is too old."
        )
    lost = unseen_windows >= np.where(site.channels.trusted, *LOST_WINDOWS)
    if not found and (is_blind or (lost.all() and lost.size > 1)):
        found["blind", ""] = "No clock is being judged: no two PMUs give usable data at new times."
    elif not lost.all():
        for name in (site.pmu_names[pmu] for pmu in np.flatnonzero(lost)):
            if name in explained:
                continue
            if name in trusted:
                found["reference", name] = (
                    f"The trusted {name} gives no usable data, or admits lost lock. The other "
                    "clocks serve as the reference."
                )
            else:
                found["pmu", name] = f"{name} gives no usable data, so its clock is not judged."
    if abs(lead_s := relay.host_clock_lead_s or 0) > _HOST_LEAD_S:
        found["host_clock", ""] = (
            f"The stream is {abs(lead_s):,.0f} s {'ahead of' if lead_s > 0 else 'behind'} this "
            "host's clock. The host's clock or all the PMUs' have moved, or the network is slow."
        )
    if stale_meters:
        found["meters", ""] = stale_meters
    if storage:
        found["storage", ""] = storage
    return found
