"""A feeder's overrides: giving them, undoing them, and which of them hold."""

import logging
import secrets
from collections.abc import Sequence
from dataclasses import replace

from truephase.errors import InputError, suggestion
from truephase.live.options import FeederOptions
from truephase.measurements.overrides import FOR_EVER, OF_ONE_PMU, Action, Override

log = logging.getLogger("truephase")


class OverrideLog:
    def __init__(self, options: FeederOptions) -> None:
        self._options = options
        self._by_id: dict[str, Override] = {}

    @property
    def every(self) -> tuple[Override, ...]:
        return tuple(self._by_id.values())

    def add(self, overrides: Sequence[Override]) -> None:
        """Take in another record of them. What was undone in either stays undone."""
        for new in overrides:
            old = self._by_id.setdefault(new.id, new)
            self._by_id[new.id] = min(old, new, key=lambda own: own.undone_ns)

    def give(
        self,
        action: Action,
        pmu: str,
        pmus: Sequence[str],
        note: str,
        times_ns: tuple[int, int, int],
    ) -> Override:
        """`times_ns` are the stream's time now, the end, and the host's time now.

        Raises:
            InputError: it cannot be obeyed.
        """
        now_ns, until_ns, written_ns = times_ns
        if pmu not in pmus and (pmu or action in OF_ONE_PMU):
            raise InputError(
                f"pmu: there is no PMU {pmu!r}.{suggestion(pmu, pmus)} Name one of this feeder's."
            )
        if until_ns <= now_ns:
            raise InputError("until: the stream is past that time. Give a later one, in UTC.")
        if self._options.mark_only and action not in OF_ONE_PMU:
            raise InputError(
                f"{action}: this monitor only marks, and repairs nothing. To change that, take "
                "'mark_only' out of its configuration."
            )
        if action == "accept" and not self._options.window_s:
            raise InputError("accept: with a window of 0 nothing is learned. Use 'stop-repair'.")
        new = Override(
            action, pmu, now_ns, until_ns, note, f"ov-{secrets.token_hex(6)}", written_ns
        )
        self._by_id[new.id] = new
        self._log("given", new)
        return new

    def undo(self, override_id: str, now_ns: int) -> Override | None:
        """Return it as it now is, or None if there is none such."""
        if (old := self._by_id.get(override_id)) is not None and old.undone_ns == FOR_EVER:
            self._by_id[override_id] = replace(old, undone_ns=max(now_ns, old.start_ns))
            self._log("undone", old)
        return self._by_id.get(override_id)

    def _log(self, what: str, override: Override) -> None:
        facts = {"override": what, "id": override.id, "feeder": self._options.name}
        log.warning(
            "OVERRIDE %s: %s %r", what, override.text, override.note, extra={"facts": facts}
        )

    def holding(self, pmus: Sequence[str], now_ns: int) -> list[Override]:
        """Return those that make a difference now, which one that a later has replaced does not."""
        live = [own for own in self.every if own.end_ns > max(now_ns, own.start_ns)]
        live.sort(key=lambda own: (own.start_ns, own.written_ns))
        counting = {own.id for own in live if own.action == "maintenance"}
        accepted = {own.pmu: own.id for own in live if own.action == "accept"}
        for pmu in pmus:
            words = [own for own in live if own.pmu in (pmu, "") and own.action not in OF_ONE_PMU]
            if any(own.action == "stop-repair" for own in words):
                counting.add(words[-1].id)
        shown = [own for own in live if own.id in counting or own.id in accepted.values()]
        if not any(own.action == "stop-repair" and not own.pmu for own in shown):
            shown = [own for own in shown if own.action != "resume-repair"]
        return shown
