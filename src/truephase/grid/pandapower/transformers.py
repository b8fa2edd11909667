"""pandapower's two- and three-winding transformers as OpenDSS's."""

import math
import re
from collections.abc import Callable, Iterator

from truephase.grid.pandapower.tables import Row

_ORDERS = ("1.2.3", "2.3.1", "3.1.2"), ("1.3.2", "2.1.3", "3.2.1")
"""Of a winding's conductors. Each makes the bus's phase A lead by 120 degrees more. The second
three reverse the sequence, which turns OpenDSS's lag of 30 degrees into a lead."""
_OPEN = 1e7  # Times an impedance: as good as none, and rounding still leaves that one nine digits.


def transformer(row: Row, name: str, remark: Callable[[str, Row], None]) -> Iterator[str]:
    """Yield the commands for a row of `trafo` or `trafo3w`."""
    sides = ("hv", "lv") if row.table == "trafo" else ("hv", "mv", "lv")
    mva, impedances = _impedances(row)
    lags = [0.0, *(row.number(_key(row, "shift", side, "degree"), 0) for side in sides[1:])]
    is_delta, first_lag = _connections(row, lags, remark)
    # OpenDSS lets a winding lead only where the first two are unlike.
    is_mirrored, buses = first_lag < 0 and is_delta[0] == is_delta[1], []
    for side, lag, delta in zip(sides, lags, is_delta, strict=True):
        thirds = (first_lag * (delta != is_delta[0]) - lag) / 120
        if abs(thirds - round(thirds)) > 1e-6:
            raise row.error(
                f"a shift of {lag:g} degrees cannot be made of wye and delta windings. Give it "
                "the shift of its vector group, or take it out of service."
            )
        buses.append(f"{row.number(f'{side}_bus'):.0f}.{_ORDERS[is_mirrored][round(thirds) % 3]}")
    kilovolts = [row.positive(f"vn_{side}_kv") for side in sides]
    count = row.positive("parallel", 1)
    loss = row.number("pfe_kw", 0) / 1e3 / mva
    magnetising = math.sqrt(max((row.number("i0_percent", 0) / 100) ** 2 - loss**2, 0))
    # OpenDSS has the magnetising branch at the second winding, and pandapower halfway there.
    kilovolts[1] *= 1 + (complex(loss, -magnetising) * impedances[0]).real / 2
    resistances = [impedances[0].real / 2] * 2
    if len(sides) == 3:  # From the pairs to the star.
        half = sum(own.real for own in impedances) / 2
        resistances = [half - impedances[k].real for k in (2, 1, 0)]
    reactances = zip(("xhl", "xht", "xlt"), impedances, strict=False)
    yield " ".join(
        [
            f"New Transformer.{name} phases=3 windings={len(sides)}",
            f"leadlag={'lag' if first_lag > 0 or is_mirrored else 'lead'}",
            f"buses=[{' '.join(buses)}] kvs={kilovolts} kvas={[1e3 * mva * count] * len(sides)}",
            f"conns=[{' '.join('delta' if own else 'wye' for own in is_delta)}]",
            f"%rs={[100 * own for own in resistances]} ppm=0.001",
            *(f"{key}={100 * own.imag}" for key, own in reactances),
            f"%noloadloss={100 * loss} %imag={100 * magnetising}",
            _tap(row, sides, remark),
        ]
    )
    if is_delta == [True, False] and row.number("vk0_percent", 0):
        # A shunt that only the zero sequence sees makes up the difference from the positive one.
        if abs(extra := 1 / _zero_sequence(row) - 1 / impedances[0]) > 1e-3 / abs(impedances[0]):
            ohms = kilovolts[1] ** 2 / (mva * count) / extra
            mutual = (ohms - 1j * (across := _OPEN * abs(ohms))) / 3
            rows = [[mutual + 1j * across * (j == k) for j in range(k + 1)] for k in range(3)]
            r, x = (
                " | ".join(" ".join(str(getattr(z, part)) for z in own) for own in rows)
                for part in ("real", "imag")
            )
            bus = round(row.number("lv_bus"))
            yield f"New Reactor.ground{name} bus1={bus} rmatrix=[{r}] xmatrix=[{x}]"
    elif row.number("vk0_percent", 0):
        remark("The zero-sequence impedance was taken as the positive-sequence one", row)


def _zero_sequence(row: Row) -> complex:
    """Return a Dyn transformer's, per unit, from its LV side. pandapower models it as a T."""
    whole, real = row.positive("vk0_percent") / 100, row.number("vkr0_percent", 0) / 100
    leakage = complex(real, math.sqrt(max(whole**2 - real**2, 0)))
    if not row.number("mag0_percent", 0):
        return leakage
    way, inner = complex(row.number("mag0_rx", 0), 1), row.number("si0_hv_partial", 0.9) * leakage
    magnetising = whole * row.positive("mag0_percent") / 100 * way / abs(way)
    return leakage - inner + inner * magnetising / (inner + magnetising)


def _key(row: Row, first: str, side: str, last: str) -> str:
    return f"{first}_{last}" if row.table == "trafo" else f"{first}_{side}_{last}"


def _impedances(row: Row) -> tuple[float, list[complex]]:
    """Return the first winding's MVA, and per unit of it, each pair's short-circuit impedance."""
    if row.table == "trafo":
        mva, pairs = row.positive("sn_mva"), {"": 1.0}
    else:
        mva, medium, low = (row.positive(f"sn_{side}_mva") for side in ("hv", "mv", "lv"))
        # pandapower names the pairs HV-MV, HV-LV and MV-LV so, each on its smaller rating.
        pairs = {"hv": min(mva, medium), "lv": min(mva, low), "mv": min(medium, low)}
        pairs = {side: mva / own for side, own in pairs.items()}
    found = []
    for side, scale in pairs.items():
        whole = row.positive(_key(row, "vk", side, "percent"))
        if (real := row.number(_key(row, "vkr", side, "percent"), 0)) >= whole:
            raise row.error("its vkr_percent is no less than its vk_percent. Correct one.")
        found.append(complex(real, math.sqrt(whole**2 - real**2)) * scale / 100)
    return mva, found


def _connections(
    row: Row, lags: list[float], remark: Callable[[str, Row], None]
) -> tuple[list[bool], int]:
    """Return which windings are deltas, and by how much the first unlike one lags: 30 or -30.

    The shifts decide which windings are unlike, since only they are always given.
    """
    stated = re.findall(r"[dyz]n?", row.text("vector_group").lower())
    is_unlike = [round(lag / 30) % 2 == 1 for lag in lags]
    first = stated[0] == "d" if stated else all(is_unlike[1:])
    is_delta = [first != own for own in is_unlike]
    if stated != ["d" if own else "yn" for own in is_delta]:
        names = "-".join("delta" if own else "grounded wye" for own in is_delta)
        remark(f"The windings were taken as {names}, to suit the phase shift", row)
    lag = next((lag for lag, own in zip(lags, is_unlike, strict=True) if own), 30)
    return is_delta, 30 if round(lag / 30) % 4 == 1 else -30


def _tap(row: Row, sides: tuple[str, ...], remark: Callable[[str, Row], None]) -> str:
    steps = row.number("tap_pos", 0) - (neutral := row.number("tap_neutral", 0))
    kind = row.text("tap_changer_type") if "tap_changer_type" in row.cells else "Ratio"
    turns = kind not in ("", "Ratio") or row.number("tap_step_degree", 0)
    turns = turns or row.number("tap_phase_shifter", 0) or row.number("tap_at_star_point", 0)
    second = row.number("tap2_pos", 0) != row.number("tap2_neutral", 0)
    if second or (steps and row.has("tap_pos") and turns):
        raise row.error(
            "only one tap changer can be modelled, of the ratio at a terminal. Put the other at "
            "its neutral position, and its effect into the rated voltages."
        )
    if row.number("tap_dependency_table", 0):
        remark("The impedance was taken as at the neutral tap", row)
    step = row.number("tap_step_percent", 0) / 100
    if not (kind and step and row.has("tap_pos") and row.text("tap_side") in sides):
        return ""
    ends = [row.number(key, neutral) - neutral for key in ("tap_min", "tap_max")]
    low, high = min(*ends, steps, -1), max(*ends, steps, 1)
    least, most = sorted((1 + low * step, 1 + high * step))
    return (
        f"wdg={sides.index(row.text('tap_side')) + 1} mintap={least} maxtap={most} "
        f"numtaps={round(high - low)} tap={1 + steps * step}"
    )
