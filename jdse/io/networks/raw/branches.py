"""The lines, switching devices and transformers of a PSS/E case.

A line is a π circuit. A winding is an ideal transformer at its bus, behind which its impedance
lies. The magnetising admittance stands at the first winding's bus. The fields and their units are
those of PSS/E's Program Operation Manual.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from jdse import limits
from jdse.errors import warn
from jdse.grid.switchgear.equipment import NONE, STRIDES
from jdse.io.networks.case import refuse
from jdse.io.networks.node_breaker import (
    BASE_MVA,
    LEAST_IMPEDANCE_PU,
    LEAST_TO_STAR_PU,
    BranchList,
    Part,
    transformer_sides,
)
from jdse.io.networks.raw.buses import RawBuses, identifiers
from jdse.io.networks.raw.records import Case

# Half a unit in the fourth digit, which is the fewest that programs write.
_ROUNDING = 5e-4

_ENDS = ["ibus", "jbus", "kbus"]
_SHIFTS_PHASE = (3, 5)
_USUAL_RANGE = (0.9, 1.1)
# PSS/E takes a correction table that leaves this range to be one of angles.
_RATIOS = (0.5, 1.5)
_MOST_TAPS, _MOST_TAPS_IN_ALL = 9999, 10**7
# The winding that each status of a three-winding transformer leaves out.
_WINDING_OUT = {4: 0, 2: 1, 3: 2}


class Ladder(NamedTuple):
    """The steps of a tap changer or a switched shunt, of which a file states only a value.

    A tap changer has NTP even steps from RMI to RMA. A shunt's are the running sums of its
    sections. A value between two steps stands at the fractional position that linear interpolation
    gives it, and moves no step's number.

    Attributes:
        values: Of the steps from `lowest` to `highest`, with the saved one at `entry`.
    """

    values: Float[np.ndarray, " steps"]
    entry: int
    saved: float
    lowest: int
    highest: int

    @classmethod
    def of(cls, steps: np.ndarray, saved: float, lowest: int = 0) -> "Ladder":
        """For steps that rise or fall. A value beyond them all stands half a step outside."""
        highest, nearest = lowest + len(steps) - 1, int(np.abs(steps - saved).argmin())
        if abs(steps[nearest] - saved) <= _ROUNDING * max(abs(saved), 1):
            values = np.r_[steps[:nearest], saved, steps[nearest + 1 :]]
            return cls(values, nearest, lowest + nearest, lowest, highest)
        sign = -1 if steps[-1] < steps[0] else 1
        place = np.interp(sign * saved, sign * steps, np.arange(len(steps)), -0.5, len(steps) - 0.5)
        entry = int(np.ceil(place))
        return cls(np.insert(steps, entry, saved), entry, lowest + float(place), lowest, highest)

    @property
    def range(self) -> dict[str, float]:
        return {"saved": self.saved, "lowest": self.lowest, "highest": self.highest}


class _Winding(NamedTuple):
    """At each step of its ladder: its complex ratio, and the factor on its impedance."""

    ladder: Ladder
    ratio: np.ndarray
    correction: np.ndarray
    is_off_nominal: bool


class RawBranches(BranchList):
    def __init__(self, name: str, case: Case, buses: RawBuses) -> None:
        super().__init__()
        self._name, self._buses, self._own_base = name, buses, case["caseid"]["sbase"].item()
        points = case["impcor"][case["impcor"][["refact", "imfact"]].any(axis=1)]
        self._corrections = dict(list(points.sort_values("tap").groupby("itable")))
        self.aliases: dict[tuple[str, str], str] = {}

        transformers = case["transformer"]
        self._check(transformers)
        self._read_lines(case["acline"])
        self._read_transformers(transformers[transformers["kbus"] == 0], "trafo", 2)
        self._read_transformers(transformers[transformers["kbus"] != 0], "trafo3w", 3)
        self._read_switching_devices(case["sysswd"])
        branches = self.joined()
        self.branches = branches._replace(two_ports=branches.two_ports * self._own_base / BASE_MVA)

    def _points(self, records: pd.DataFrame, kind: str, count: int) -> np.ndarray:
        ends = _ENDS[:count]
        sides = [(end, *(other for other in ends if other != end)) for end in ends]
        points = np.column_stack([self._buses.at(records, kind, "ckt", *side) for side in sides])
        is_loop = (np.diff(np.sort(points), axis=1) == 0).any(axis=1)
        refuse(self._name, pd.Series(is_loop, records.index), "it joins a bus to itself; remove it")
        return points

    def _read_lines(self, lines: pd.DataFrame) -> None:
        refuse(self._name, ~lines["stat"].isin([0, 1]), "the status ST must be 0 or 1")
        points, ones = self._points(lines, "B", 2), np.ones(len(lines))
        blocks = _two_ports((lines["rpu"] + 1j * lines["xpu"]).to_numpy(), ones, 1)
        for end, side in enumerate("ij"):
            blocks[:, end, end] += lines[f"g{side}"] + 1j * (lines[f"b{side}"] + lines["bpu"] / 2)
        labels = identifiers(self._name, lines, "L-{ibus}-{jbus}-{ckt}")
        self._read_ends(labels, "line", points, np.array(["from", "to"]), lines[["rate1"] * 2])
        self.add_lines(points, lines["stat"].to_numpy() != 0, blocks)

    def _read_switching_devices(self, devices: pd.DataFrame) -> None:
        """One with a reactance is a branch too, which has no ends to meter."""
        points, closed = self._points(devices, "B", 2), devices["stat"].to_numpy() != 0
        reactance = devices["xpu"].to_numpy()
        has = np.abs(reactance) >= LEAST_IMPEDANCE_PU
        place = {"element_type": "switch", "point": points[:, 0], "other": points[:, 1]}
        place["branch"] = np.where(has, self.count + np.cumsum(has) - 1, NONE)
        labels = identifiers(self._name, devices, "Sw-{ibus}-{jbus}-{ckt}")
        self.switches.append(labels | place | {"closed": closed})
        blocks = _two_ports(1j * reactance[has], np.ones(has.sum()), 1)
        self.add_lines(points[has], closed[has], blocks)

    def _read_transformers(self, table: pd.DataFrame, kind: str, count: int) -> None:
        points = self._points(table, str(count), count)
        base_kv = np.column_stack([self._buses.of("baskv", table[end]) for end in _ENDS[:count]])
        sides = transformer_sides(base_kv)
        pattern = "-".join(["T", *(f"{{{end}}}" for end in _ENDS[:count]), "{ckt}"])
        labels = identifiers(self._name, table, pattern)
        ratings = table[
            [f"wdg{number if count == 3 else 1}rate1" for number in range(1, count + 1)]
        ]
        self._read_ends(labels, kind, points, sides, ratings)

        blocks, windings, stored = [], np.full((len(table), 3), NONE), 0
        for row, (place, record) in enumerate(
            zip(table.index, table.to_dict("records"), strict=True)
        ):
            legs = self._legs(place, record, base_kv[row])
            for leg, (winding, two_ports) in enumerate(legs):
                blocks.append(two_ports)
                windings[row, leg], stored = stored + winding.ladder.entry, stored + len(two_ports)
            label = {"element_type": kind} | {key: column[row] for key, column in labels.items()}
            self._read_taps(label, self.count + row, sides[row], [winding for winding, _ in legs])
            if count == 3 and (out := _WINDING_OUT.get(record["stat"])) is not None:
                self.switches.append({
                    "element_type": "switch", "element": f"{label['element']}/{sides[row, out]}",
                    "point": [points[row, out]], "closed": False, "branch": self.count + row,
                    "terminal": out,
                })  # fmt: skip
        self.add_transformers(points, table["stat"].to_numpy() != 0, blocks, windings)

    def _read_taps(
        self, label: Part, branch: int, sides: np.ndarray, windings: list[_Winding]
    ) -> None:
        """The transformer's own name is for the first winding that is controlled or off nominal."""
        main = int(np.argmax([winding.is_off_nominal for winding in windings]))
        for leg, winding in enumerate(windings):
            own = f"{label['element']}/{sides[leg]}" if len(windings) > 1 else label["element"]
            kinds = ["ratio", "phase"][:: -1 if winding.ratio.imag.any() else 1]
            tap = label if leg == main else label | {"element": f"{own}/{kinds[0]}", "name": ""}
            self.aliases |= {(label["element_type"], f"{own}/{k}"): tap["element"] for k in kinds}
            self.taps.append(tap | winding.ladder.range | {"branch": branch, STRIDES[leg]: 1})

    def _legs(self, place: str, record: Part, base_kv: np.ndarray) -> list[tuple[_Winding, Any]]:
        """Each winding with its two-ports. A second winding without a third is fixed.

        Three windings are a star of Z₁ = (Z₁₂ + Z₃₁ - Z₂₃) / 2 and its rotations, from the
        impedances between pairs (Grainger and Stevenson, Power System Analysis, 1994).
        """
        has_star = len(base_kv) == 3
        if has_star and record["zcod"] and any(record[f"tab{n}"] for n in "123"):
            warn(f"{self._name}, {place}: with ZCOD 1, its impedance correction is not applied")
            record = record | {f"tab{n}": 0 for n in "123"}
        first, *others = (self._winding(place, record, n, kv) for n, kv in enumerate(base_kv, 1))
        if has_star:
            a, b, c = (self._impedance(record, pair) for pair in ("1_2", "2_3", "3_1"))
            star = np.array([a - b + c, a + b - c, b + c - a]) / 2
            legs = [
                (each, _two_ports(z * each.correction, each.ratio, 1, LEAST_TO_STAR_PU))
                for each, z in zip([first, *others], star, strict=True)
            ]
        else:
            impedance = self._impedance(record, "1_2") * first.correction
            fixed = abs(others[0].ratio[others[0].ladder.entry])
            legs = [(first, _two_ports(impedance, first.ratio, fixed))]
        legs[0][1][:, 0, 0] += self._magnetising(record, base_kv[0])
        return legs

    def _winding(self, place: str, record: Part, number: int, base_kv: float) -> _Winding:
        windv, nomv, degrees, code, low, high, count, table = (
            record[f"{field}{number}"]
            for field in ("windv", "nomv", "ang", "cod", "rmi", "rma", "ntp", "tab")
        )
        # The ratio to the bus's base voltage that 1 stands for.
        unit = {1: 1, 2: 1 / (base_kv or 1), 3: (nomv or base_kv or 1) / (base_kv or nomv or 1)}
        size = unit[record["cw"]]
        ratio = (1 if record["cw"] == 2 else size) if np.isnan(windv) else windv * size
        # A phase shifter that is not under control shows by its range what it is.
        shifts = abs(code) in _SHIFTS_PHASE or (not code and low <= 0 and high > low)
        limits = np.where(np.isnan([low, high]), _USUAL_RANGE, [low, high])
        if not shifts and not (record["cw"] == 2 and limits.max() * size < _RATIOS[0]):
            limits *= size  # Programs that write ratios in kV may leave the usual range in p.u.
        saved = degrees if shifts else ratio
        has_range = count > 1 and limits[0] != limits[1] and (shifts or limits.min() > 0)
        ladder = Ladder.of(
            np.linspace(limits[0], limits[1], int(count)) if has_range else np.r_[saved], saved
        )
        ones = np.ones(len(ladder.values))
        ratios, angles = (
            (ratio * ones, ladder.values) if shifts else (ladder.values, degrees * ones)
        )

        correction = ones
        if (points := self._corrections.get(table)) is not None:
            by_angle = shifts or not points["tap"].between(*_RATIOS).all()
            factors = points["refact"] + 1j * points["imfact"]
            correction = np.interp(angles if by_angle else ratios, points["tap"], factors)
        elif table:
            warn(f"{self._name}, {place}: the file has no impedance correction table {table:g}")
        is_off_nominal = ratio != 1 or degrees != 0 or (code in (1, 2, 3) and has_range)
        return _Winding(
            ladder, ratios * np.exp(1j * np.radians(angles)), correction, is_off_nominal
        )

    def _impedance(self, record: Part, pair: str) -> complex:
        """With CZ 3 the file gives the load loss in watts, and the impedance's magnitude."""
        r, x, mva = record[f"r{pair}"], record[f"x{pair}"], self._rated_mva(record, pair)
        if record["cz"] == 3:
            r = r / 1e6 / mva
            x = np.copysign(np.sqrt(max(x**2 - r**2, 0)), x)
        return complex(r, x) * (1 if record["cz"] == 1 else self._own_base / mva)

    def _magnetising(self, record: Part, base_kv: float) -> complex:
        """With CM 2 the file gives the no-load loss in watts, and the exciting current."""
        if record["cm"] == 1:
            return complex(record["mag1"], record["mag2"])
        g, size = record["mag1"] / 1e6, record["mag2"] * self._rated_mva(record, "1_2")
        to_bus = (base_kv / record["nomv1"]) ** 2 if base_kv and record["nomv1"] else 1
        return complex(g, -np.sqrt(max(size**2 - g**2, 0))) * to_bus / self._own_base

    def _rated_mva(self, record: Part, pair: str) -> float:
        return mva if (mva := record[f"sbase{pair}"]) > 0 else self._own_base

    def _read_ends(
        self, labels: Part, kind: str, points: np.ndarray, sides: np.ndarray, mva: pd.DataFrame
    ) -> None:
        rating = mva.where(mva > 0).to_numpy().ravel()
        base_kv = self._buses.table["base_kv"].to_numpy()[points.ravel()]
        ratings = {
            "rating_ka": rating / (np.sqrt(3) * base_kv),
            "rating_mva": np.where(np.isnan(base_kv), rating, np.nan),
        }
        self.add_ends(labels | {"element_type": kind}, points, sides, ratings)

    def _check(self, table: pd.DataFrame) -> None:
        has_third, counts = table["kbus"] != 0, table.filter(like="ntp")
        lacks_kv = np.any([self._buses.of("baskv", table[end]) <= 0 for end in _ENDS], axis=0)
        lacks_x = table["x1_2"].isna() | (has_third & table[["x2_3", "x3_1"]].isna().any(axis=1))
        for wrong, problem in [
            (~table["cw"].isin([1, 2, 3]) | ~table["cz"].isin([1, 2, 3]), "CW and CZ are 1 to 3"),
            (~table["cm"].isin([1, 2]), "CM must be 1 or 2"),
            (~table["stat"].isin(range(5)), "the status STAT must be from 0 to 4"),
            ((table["cw"] == 2) & lacks_kv, "its ratios are in kV, so give its buses a base kV"),
            (lacks_x, "its reactance is missing"),
            ((table.filter(like="windv") < 1e-6).any(axis=1), "each ratio WINDV must be above 0"),
            ((counts > _MOST_TAPS).any(axis=1), f"NTP must be at most {_MOST_TAPS}"),
        ]:
            refuse(self._name, wrong, problem)
        limits.require_at_most(int(counts.to_numpy().sum()), _MOST_TAPS_IN_ALL, "taps", self._name)


def _two_ports(
    impedance: np.ndarray, first: np.ndarray, second: float, least: float = LEAST_IMPEDANCE_PU
) -> np.ndarray:
    """An impedance z between ideal transformers, whose ratios are `first` and `second`.

    Y = u* uᵀ / z, where u = (1 / first, -1 / second).
    """
    series = 1 / np.where(np.abs(impedance) < least, 1j * least, impedance)
    inverse = np.column_stack([1 / first, np.full(len(first), -1 / second)])
    return series[:, None, None] * inverse.conj()[:, :, None] * inverse[:, None, :]
