"""The state of a feeder's sources and of its analysis, as the relay sees it."""

from collections.abc import Sequence

from truephase.arrays import NS
from truephase.errors import listed
from truephase.formats.recordings.stamps import named_shift
from truephase.live.ipc.children import Child
from truephase.live.ipc.messages import RelayStatus, SourceStatus
from truephase.live.relay.relay import Relay
from truephase.live.transport.client import Client

_CLOCK_LEAD_S = 1.0
_LOST_S = 2.0  # Besides three frame periods. Reconnecting takes less.
_START_S = 10.0
_LAGGING_S = 5.0


def relay_status(
    relay: Relay,
    clients: Sequence[Client],
    analysis: Child,
    now: float,
    began: float,
    host_s: float,
) -> RelayStatus:
    """`now` and `began` are monotonic times; `host_s` is the host's, in seconds since 1970."""
    aligner, warnings = relay.aligner, list(relay.useless.values())
    keys_of: dict[int, list[tuple[int, str, int]]] = {}
    for key in aligner.senders:
        keys_of.setdefault(key[0], []).append(key)
    sources = []
    for index, client in enumerate(clients):
        keys, counts, url = keys_of.get(index, []), client.counts, client.source.url
        senders = [aligner.senders[key] for key in keys]
        recent = [s.newest_ns for s in senders if s.newest_ns and now - s.heard_at < 1]
        lead_s = max(((t - aligner.front_ns) / NS for t in recent), key=abs, default=0.0)
        period_s = max((s.period_ns / NS for s in senders), default=0)
        lead = f"its timestamps run {'ahead of' if lead_s > 0 else 'behind'} the other sources'"
        if abs(lead_s) > _CLOCK_LEAD_S + period_s:
            warnings.append(f"{url}: {lead}. Its clock may be spoofed.")
        pmus = sorted({pmu for key in keys for pmu in relay.pmus_of[key]})
        problem, lost_s = None, _LOST_S + aligner.wait_s + 3 * period_s
        if not any(now - s.used_at < lost_s for s in senders) and (
            senders or now - began > _START_S
        ):
            problem = client.problem
            if recent:
                named = named_shift(lead_s)
                slow = "; the network is slow, or its clock is wrong" * (lead_s < 0)
                problem = f"its timestamps are {named}" if named else lead + slow
            elif not any(s.newest_ns for s in senders) and _serves_another(relay, index, now):
                problem = None
        sources.append(
            SourceStatus(
                url,
                client.connected,
                counts["frames"],
                counts["damaged"],
                sum(s.late for s in senders),
                sum(s.discarded for s in senders),
                counts["reconnections"],
                round(lead_s, 3),
                sum(s.stray for s in senders),
                tuple(relay.site.pmu_names[pmu] for pmu in pmus),
                problem,
                any(now - s.missed_at < _LOST_S + 4 * relay.window_s for s in senders),
            )
        )
    if relay.incoming is not None and relay.incoming.unseen:
        warnings.append(f"No source carries {listed(relay.incoming.unseen)}.")
    analysis = analysis.problem and f"it {analysis.problem}, and is being started again"
    if not analysis and analysis.untaken and now - analysis.untaken[0][1] > _LAGGING_S:
        analysis = f"it is over {_LAGGING_S:g} s behind the stream"
    host_lead_s = aligner.compare_with_host(host_s, now)
    return RelayStatus(
        tuple(sources),
        relay.counts["published"],
        relay.counts["unjudged"],
        len(relay.server.subscribers),
        relay.server.dropped,
        tuple(warnings),
        relay.counts["doubted"],
        analysis,
        analysis.restarts,
        round(host_lead_s, 3) if aligner.is_current else None,
    )


def _serves_another(relay: Relay, source: int, now: float) -> bool:
    """Tell whether a source only carries the commands for data that comes by another."""
    senders = relay.aligner.senders
    served = [relay.pmus_of[key] for key in senders if key[0] == source]
    return any(
        relay.pmus_of[key] in served and now - s.used_at < _LOST_S for key, s in senders.items()
    )
