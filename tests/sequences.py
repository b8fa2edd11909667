"""Random sequences of what can happen to a monitor, and its four promises as checks."""

from collections import Counter
from dataclasses import replace

import numpy as np
from feeder import SITE, clean, during, turned
from rig import DOUBT, MODIFIED, Habit, Rig
from support import without_model

from truephase.live.alarms.delivery import NotTaken
from truephase.live.storage.store import Store

SECONDS, RATE, NAMES = 60, 10, SITE.pmu_names
KINDS = (
    "restart", "kill", "kill analysis", "kill storage", "reload", "leave", "webhook down",
    "refusal", "maintenance", "stop repair", "replace",
)  # fmt: skip


class Sequence:
    """Two clocks are attacked. One PMU joins late, and another may be replaced and accepted."""

    def __init__(self, seed):
        self.random = random = np.random.default_rng([seed, 22])
        self.has_site_file = bool(seed % 2)
        self.site = SITE if seed % 4 == 1 else without_model(SITE)
        *attacked, self.newcomer, self.spare = (1 + random.permutation(5)[:4]).tolist()
        self.attacks = []
        for pmu in attacked:
            size, start = random.choice([0.02, -0.05, 0.9]), random.uniform(8, 25)
            self.attacks.append((pmu, size, start, start + random.uniform(15, 40)))
        self.silences = {pmu: [] for pmu in range(6)} | {
            self.newcomer: [(0, random.uniform(5, 40))]
        }
        self.happenings, self.downs, self.outages, self.refusals = [], [], [], []
        self.alone, self.excused, self.true, self.replaced = [], [], clean(SECONDS), None
        self.kinds = random.choice(KINDS, 7).tolist()
        for slot, kind in enumerate(self.kinds):
            getattr(self, kind.replace(" ", "_"))(6 + 6.5 * slot + random.uniform(0, 3))

    def _order(self):
        return tuple(self.random.permutation(6).tolist())

    def restart(self, at_s, stop=Rig.stop):
        def start(rig):
            rig.sources = order
            rig.start()

        order = self._order()
        self.downs.append((at_s, at_s + self.random.uniform(0.2, 2)))
        self.happenings += [(at_s, stop), (self.downs[-1][1], start)]

    def kill(self, at_s):
        self.restart(at_s, Rig.kill)

    def kill_analysis(self, at_s):
        self.happenings.append((at_s, Rig.kill_analysis))

    def kill_storage(self, at_s):
        self.happenings.append((at_s, Rig.kill_storage))

    def reload(self, at_s):
        pmus = tuple(self.site.spec.pmu[k] for k in self._order())
        site, order = (
            replace(self.site, spec=self.site.spec.model_copy(update={"pmu": pmus})),
            self._order(),
        )
        self.happenings.append((at_s, lambda rig: rig.reload(site_file=site, sources=order)))

    def leave(self, at_s):
        pmu = int(self.random.integers(6))
        self.silences[pmu].append((at_s, min(at_s + self.random.uniform(1, 18), SECONDS - 6)))

    def webhook_down(self, at_s):
        self.outages.append((at_s, min(at_s + self.random.uniform(2, 20), SECONDS - 3)))

    def refusal(self, at_s):
        self.refusals.append((at_s, at_s + 4))

    def _giving(self, at_s, action, pmu, until_s=None):
        def give(rig):
            if not pmu or pmu in rig.records.state.site.pmu_names:
                rig.give(action, pmu, until_s)
                marked = np.isin(NAMES, [pmu] if pmu else NAMES)
                self.alone.append((marked, at_s, until_s or at_s))
                self.excused += [(marked, at_s, until_s)] * (action == "maintenance")

        self.happenings.append((at_s, give))

    def maintenance(self, at_s):
        until_s = at_s + self.random.uniform(2, 8)
        self._giving(at_s, "maintenance", str(self.random.choice(NAMES)), until_s)

    def stop_repair(self, at_s):
        pmu = str(self.random.choice([*NAMES, "", ""]))
        self._giving(at_s, "stop-repair", pmu, at_s + self.random.uniform(2, 15))

    def replace(self, at_s):
        """Its angles are right from the moment that an operator says so."""
        if self.replaced is None:
            self.replaced = at_s
            self._giving(at_s + 3, "accept", NAMES[self.spare])

    def _webhook(self, t, notice):
        if any(start <= t < end for start, end in self.outages):
            raise NotTaken("status 503")
        if any(start <= t < end for start, end in self.refusals):
            raise NotTaken("status 400", is_final=True)

    def play(self, folder):
        frames = self.true
        if self.replaced is not None:
            frames = turned(frames, (self.spare, 0.035, self.replaced, 999))
            self.true = turned(self.true, (self.spare, 0.035, self.replaced + 3, 999))
        habits = {
            NAMES[pmu]: Habit(silent=lambda t, own=own: any(during(*span)(t) for span in own))
            for pmu, own in self.silences.items()
        }
        rig = Rig(SITE, folder, has_site_file=self.has_site_file, webhook=self._webhook)
        rig.site_file = self.site
        return rig.play(turned(frames, *self.attacks), RATE, self.happenings, **habits)

    def broken_promises(self, rig):
        """Return a sentence for each breach. Every frame of the run is checked."""
        error, stat = rig.judged(self.true)
        seconds, store = np.arange(len(error))[:, None] / RATE, Store(rig.out)
        heard = np.zeros(error.shape, bool)
        for t, pmu in rig.heard:
            heard[round(t * RATE), pmu] = True
        may_be_wrong = np.zeros(error.shape, bool)
        episodes = self.attacks + [(self.spare, 0, t, t + 3) for t in [self.replaced] if t]
        for pmu, _, start, end in episodes:
            may_be_wrong[:, [pmu]] |= (seconds >= start - 0.1) & (seconds < end)
        # A window that holds the end of an attack is turned as a whole, but then it is in doubt.
        turned_wrongly = (stat & (MODIFIED | DOUBT) == MODIFIED) & ~may_be_wrong & (error > 0.002)
        for pmus, start, end in self.alone:
            turned_wrongly |= (stat & MODIFIED > 0) & pmus & (seconds > start) & (seconds < end)
        lost = heard & np.isnan(error)
        for start, _ in self.downs:  # A kill loses the frames that were waiting for their instant.
            lost &= (seconds < start - 1.5) | (seconds > start)
        found = {
            "1: good and wrong": (error > 0.01) & (stat & DOUBT == 0),
            "1: turned, but right or to be left alone": turned_wrongly,
            "4: lost": lost,
        }
        broken = [
            f"{what} at (frame, PMU) {np.argwhere(marks)[:3].tolist()}"
            for what, marks in found.items()
            if marks.any()
        ]
        orders = [list(layout) for layout in rig.reader.layouts]
        broken += [f"4: reordered {own}" for own in orders if own != orders[-1][: len(own)]]
        return broken + self._of_alarms(rig, store, heard)

    def _of_alarms(self, rig, store, heard):
        alarms, broken = store.alarms(1000), []
        told = [f"{notice['id']} {notice['alarm']}" for notice in rig.notices]
        refused = [own.key for own in store.refused()] + [
            own.key for own in rig.records.couriers[0].settled
        ]
        for alarm in alarms:
            keys = [f"{alarm.id} opened"] + [f"{alarm.id} closed"] * (alarm.closed_ns is not None)
            broken += [f"3: lost {key} {alarm}" for key in keys if key not in told + refused]
        counts = Counter(alarm.subject for alarm in alarms if alarm.kind in ("spoofed", "fault"))
        for pmu, name in enumerate(NAMES):
            spans = [(start, end) for own, _, start, end in self.attacks if own == pmu]
            usable = heard[:, pmu].copy()
            pauses = [own[1:] for own in self.excused if own[0][pmu]]
            for start, end in pauses:
                usable[round(start * RATE) - RATE : round(end * RATE) + RATE] = False
            seen = any(usable[round(a * RATE) : round(b * RATE)].sum() > 5 * RATE for a, b in spans)
            most = len(spans) * (1 + len(pauses)) + (pmu == self.spare and bool(self.replaced))
            if not seen <= counts[name] <= most:
                broken.append(f"3: {counts[name]} alarms for the clock of {name}")
            for start, end in self.silences[pmu]:
                was_heard = heard[: round(start * RATE), pmu].any()
                is_plain = end - start > 14 and not pauses and (was_heard or self.has_site_file)
                is_plain &= not any(start - 12 < at < end for at, _ in self.downs)
                if is_plain and not any(self._covers(a, rig, start, end) for a in alarms):
                    broken.append(f"2: no alarm for the silence of {name} from {start:.1f} s")
        return broken

    @staticmethod
    def _covers(alarm, rig, start, end):
        opened_s = (alarm.opened_ns - rig.start_ns) / 1e9 - rig.host_offset_s
        return alarm.kind in ("source", "pmu", "reference") and start < opened_s < end
