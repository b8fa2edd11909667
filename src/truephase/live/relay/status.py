"""The state of a feeder's sources and of its analysis, as the relay sees it."""

from collections.abc import Sequence

from truephase.arrays import NS
from truephase.formats.recordings.stamps import named_shift
from truephase.live.ipc.children import Child
from truephase.live.ipc.messages import RelayStatus, SourceStatus
from truephase.live.relay.relay import Relay
from truephase.live.transport.aligner import SenderKey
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
    host_s: float,
) -> RelayStatus:
    """`now` is monotonic; `host_s` is the host's, in seconds since 1970."""
    aligner, warnings = relay.aligner, relay.warnings
    keys_of: dict[str, list[SenderKey]] = {}
    for key in aligner.senders:
        keys_of.setdefault(key[0], []).append(key)
    sources = []
    for client in clients:
        counts, url = client.counts, client.source.url
        keys = keys_of.get(url, [])
        warnings += client.warnings
        senders = [aligner.senders[key] for key in keys]
        recent = [s.newest_ns for s in senders if s.newest_ns and now - s.heard_at < 1]
        lead_s = max(((t - aligner.front_ns) / NS for t in recent), key=abs, default=0.0)
        period_s = max((s.period_ns / NS for s in senders), default=0)
        lead = f"its timestamps run {'ahead of' if lead_s > 0 else 'behind'} the other sources'"
        if abs(lead_s) > _CLOCK_LEAD_S + period_s:
            warnings.append(f"{url}: {lead}. Its clock may be spoofed.")
        problem, lost_s = None, _LOST_S + aligner.wait_s + 3 * period_s
        if not senders and any(key[0] == url for key in relay.pmus_of):
            problem = "none of its stations is a PMU that can be judged"
        elif not any(now - s.used_at < lost_s for s in senders) and (
            senders or now - client.began_at > _START_S
        ):
            problem = client.why_silent
            if recent:
                named = named_shift(lead_s)
                slow = "; the network is slow, or its clock is wrong" * (lead_s < 0)
                problem = f"its timestamps are {named}" if named else lead + slow
            elif not any(s.newest_ns for s in senders) and _serves_another(relay, url, now):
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
                tuple(dict.fromkeys(pmu for key in keys for pmu in relay.pmus_of[key])),
                problem,
                any(now - s.missed_at < _LOST_S + 4 * relay.window_s for s in senders),
            )
        )
    problem = analysis.problem and f"it {analysis.problem}, and is being started again"
    if not problem and analysis.untaken and now - analysis.untaken[0][1] > _LAGGING_S:
        problem = f"it is over {_LAGGING_S:g} s behind the stream"
    server, counts = relay.publisher.server, relay.publisher.counts
    host_lead_s = aligner.compare_with_host(host_s, now)
    return RelayStatus(
        tuple(sources),
        counts["published"],
        relay.unjudged,
        len(server.subscribers),
        server.dropped,
        tuple(warnings),
        counts["doubted"],
        problem,
        analysis.restarts,
        round(host_lead_s, 3) if aligner.is_current else None,
        relay.last_ns,
    )


def _serves_another(relay: Relay, source: str, now: float) -> bool:
    """Tell whether a source only carries the commands for data that comes by another."""
    senders = relay.aligner.senders
    served = [relay.pmus_of[key] for key in senders if key[0] == source]
    return any(
        relay.pmus_of[key] in served and now - s.used_at < _LOST_S for key, s in senders.items()
    )
