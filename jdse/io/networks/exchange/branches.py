"""The lines and transformers of a pypowsybl network.

From its terminal, a winding is an ideal transformer, then the magnetising admittance to earth, and
then the series impedance. Each step of a tap changer scales all three.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Complex

from jdse.grid.switchgear.equipment import NONE, STRIDES
from jdse.io.networks.exchange.buses import ExchangeBuses
from jdse.io.networks.exchange.library import Network, fetch, labels, solved_or_stated
from jdse.io.networks.node_breaker import (
    BASE_MVA,
    LEAST_IMPEDANCE_PU,
    LEAST_TO_STAR_PU,
    BranchList,
    Part,
    transformer_sides,
)

_LIMIT_SIDES = {"": "NONE", "1": "ONE", "2": "TWO", "3": "THREE"}

_SIDE_NUMBERS = {"": "", "ONE": "1", "TWO": "2", "THREE": "3"}


class TapChanger(NamedTuple):
    """`factors` has a row per step, for the complex ratio and for r, x, g and b."""

    kind: str
    saved: int
    lowest: int
    factors: Complex[np.ndarray, "steps 5"]


class ExchangeBranches(BranchList):
    def __init__(self, network: Network, buses: ExchangeBuses) -> None:
        super().__init__()
        self._buses, self._base_kv = buses, buses.table["base_kv"].to_numpy()
        self._changers = _tap_changers(network)
        limits = fetch(network, "loading_limits").reset_index()
        permanent = limits[(limits["acceptable_duration"] == -1) & (limits["value"] < 1e9)]
        self._limits = permanent.groupby(["type", "element_id", "side"])["value"].min().to_dict()

        self._read_lines(fetch(network, "lines"))
        self._read_boundary_lines(fetch(network, "boundary_lines"))
        self._read_transformers(fetch(network, "2_windings_transformers"), "trafo", "12")
        self._read_transformers(fetch(network, "3_windings_transformers"), "trafo3w", "123")
        self.branches = self.joined()

    def _read_lines(self, lines: pd.DataFrame) -> None:
        points = np.column_stack([self._buses.at(lines, side) for side in "12"])
        first, second = (lines[f"g{side}"] + 1j * lines[f"b{side}"] for side in "12")
        blocks = _two_ports(lines["r"] + 1j * lines["x"], first, second, 1, self._base_kv[points])
        in_service = self._read_ends(lines, "line", ["1", "2"], points, np.array(["from", "to"]))
        self.add_lines(points, in_service, blocks)

    def _read_boundary_lines(self, lines: pd.DataFrame) -> None:
        points = np.column_stack([self._buses.at(lines), self._buses.boundary])
        ohms, siemens = lines["r"] + 1j * lines["x"], lines["g"] + 1j * lines["b"]
        blocks = _two_ports(ohms, siemens, 0, 1, self._base_kv[points])
        in_service = self._read_ends(lines, "line", ["", ""], points, np.array(["from", "to"]))
        self.add_lines(points, in_service, blocks)

    def _read_transformers(self, table: pd.DataFrame, kind: str, sides: str) -> None:
        points = np.column_stack([self._buses.at(table, side) for side in sides])
        rated_kv = table[[f"rated_u{side}" for side in sides]].to_numpy()
        names = transformer_sides(rated_kv)
        first, in_service = self.count, self._read_ends(table, kind, list(sides), points, names)
        # Each winding, by the suffix of its columns, with the rated and base kV at its far end.
        if kind == "trafo":
            legs = [("", rated_kv[:, 1], self._base_kv[points[:, 1]])]
        else:
            star_kv = table["rated_u0"].to_numpy()
            legs = [(side, star_kv, star_kv) for side in sides]
        blocks, windings, stored = [], np.full((len(table), 3), NONE), 0
        named, has_tap = pd.DataFrame(labels(table, kind)).to_dict("records"), set()
        for leg, (suffix, far_rated, far_base) in enumerate(legs):
            impedances = table[[f"{part}{suffix}" for part in "rxgb"]].to_numpy()
            values = np.column_stack([far_rated / rated_kv[:, leg], impedances])
            base_kv = np.column_stack([self._base_kv[points[:, leg]], far_base])
            for row, label in enumerate(table.index):
                changers = self._changers.get((label, suffix), [])
                blocks.append(_winding(values[row], base_kv[row], changers, kind == "trafo3w"))
                windings[row, leg], stride = stored, len(blocks[-1])
                stored += stride
                for changer in changers:
                    stride //= len(changer.factors)
                    windings[row, leg] += (changer.saved - changer.lowest) * stride
                    tap = named[row] | {"branch": [first + row], STRIDES[leg]: stride}
                    if row in has_tap:  # Only its first tap changer goes by the transformer's name.
                        side = f"/{names[row, leg]}" if suffix else ""
                        tap |= {"element": f"{tap['element']}{side}/{changer.kind}", "name": ""}
                    has_tap.add(row)
                    self.taps.append(tap | _range(changer))
        self.add_transformers(points, in_service, blocks, windings)

    def _read_ends(
        self,
        table: pd.DataFrame,
        kind: str,
        sides: list[str],
        points: np.ndarray,
        names: np.ndarray,
    ) -> np.ndarray:
        """Returns which branches are in service. One that is partly connected gets switches."""
        connected = np.column_stack([self._buses.connected(table, side) for side in sides])
        in_service = connected.sum(axis=1) > 0
        rating = [self._rating_ka(table, side, points[:, i]) for i, side in enumerate(sides)]
        ratings = {"rating_ka": np.transpose(rating).ravel()}
        ends = self.add_ends(labels(table, kind), points, names, ratings)

        is_open = (in_service[:, None] & ~connected).ravel()
        switches = {key: ends[key] for key in ("branch", "terminal")}
        switches |= {"element": ends["element"] + "/" + ends["side"], "point": points.ravel()}
        opened = {key: column[is_open] for key, column in switches.items()}
        self.switches.append(opened | {"element_type": "switch", "closed": False})
        return in_service

    def _rating_ka(self, table: pd.DataFrame, side: str, points: np.ndarray) -> np.ndarray:
        """The permanent limit on current, or else on apparent power, or else the rated power."""
        amperes, mva = (
            np.array([self._limits.get((kind, i, _LIMIT_SIDES[side]), np.nan) for i in table.index])
            for kind in ("CURRENT", "APPARENT_POWER")
        )
        rated = table.get(f"rated_s{side}", table.get("rated_s", np.nan))
        rated_ka = np.asarray(rated / (np.sqrt(3) * table.get(f"rated_u{side}", np.nan)))
        by_power = np.where(mva > 0, mva / (np.sqrt(3) * self._base_kv[points]), rated_ka)
        return np.where(amperes > 0, amperes / 1000, by_power)


def _range(changer: TapChanger) -> Part:
    highest = changer.lowest + len(changer.factors) - 1
    return {"saved": changer.saved, "lowest": changer.lowest, "highest": highest}


# A winding, at every combination of its taps


def _tap_changers(network: Network) -> dict[tuple[str, str], list[TapChanger]]:
    """By transformer and side."""
    found: dict[tuple[str, str], list[TapChanger]] = {}
    for kind in ("ratio", "phase"):
        changers = fetch(network, f"{kind}_tap_changers")
        steps = fetch(network, f"{kind}_tap_changer_steps").reset_index().sort_values("position")
        ratio = steps["rho"] * np.exp(1j * np.radians(steps.get("alpha", 0)))
        factors = np.column_stack([ratio, 1 + steps[["r", "x", "g", "b"]].to_numpy() / 100])
        rows = steps.groupby(["id", "side"]).indices
        limits = changers["low_tap"], changers["high_tap"]
        changers["tap"] = solved_or_stated(
            changers["solved_tap_position"], changers["tap"], *limits
        )
        for label, side, tap, low in changers[["side", "tap", "low_tap"]].itertuples():
            changer = TapChanger(kind, tap, low, factors[rows[label, side]])
            found.setdefault((label, _SIDE_NUMBERS[side]), []).append(changer)
    return found


def _winding(
    values: np.ndarray, base_kv: np.ndarray, changers: list[TapChanger], to_star: bool
) -> Complex[np.ndarray, "combinations 2 2"]:
    """`values` are the rated ratio, r, x, g and b. The last changer's steps run fastest."""
    scaled = values[None].astype(complex)
    for changer in changers:
        scaled = (scaled[:, None] * changer.factors).reshape(-1, 5)
    ratio, r, x, g, b = scaled.T
    least_pu = LEAST_TO_STAR_PU if to_star else LEAST_IMPEDANCE_PU
    return _two_ports(r + 1j * x, g + 1j * b, 0, ratio, base_kv, least_pu)


def _two_ports(
    ohms: np.ndarray | pd.Series,
    first_siemens: np.ndarray | pd.Series,
    second_siemens: np.ndarray | pd.Series | float,
    ratio: np.ndarray | float,
    base_kv: np.ndarray,
    least_pu: float = LEAST_IMPEDANCE_PU,
) -> Complex[np.ndarray, "k 2 2"]:
    """π circuits behind a `ratio` ρ at their first end, in p.u. of each end's `base_kv`.

    With the series admittance y and the shunts y₁ and y₂, PowSyBl's grid model has
    Y = [[|ρ|² (y + y₁), -ρ* y], [-ρ y, y + y₂]].
    """
    least = least_pu * base_kv[..., 1] ** 2 / BASE_MVA
    series = 1 / np.where(np.abs(ohms) < least, 1j * least, ohms)
    first, second = series + np.asarray(first_siemens), series + np.asarray(second_siemens)
    siemens = [[np.abs(ratio) ** 2 * first, -series * np.conj(ratio)], [-series * ratio, second]]
    per_unit = base_kv[..., :, None] * base_kv[..., None, :] / BASE_MVA
    return np.array(siemens, complex).transpose(2, 0, 1) * per_unit
