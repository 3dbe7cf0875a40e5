"""The buses of a PSS/E case, and the nodes and switches into which its substations divide some."""

from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from jdse import limits
from jdse.errors import InputError, listed, warn
from jdse.grid.switchgear import graphs
from jdse.grid.switchgear.equipment import BUSES, table_of
from jdse.io.networks.case import refuse
from jdse.io.networks.raw.records import Case

GENERATOR, SWING, ISOLATED = 2, 3, 4


class RawBuses:
    """Finds the row of `table` at which any terminal lies. Each node of a substation has one.

    Attributes:
        records: The file's buses, indexed by their numbers.
        leader: The row that stands for each of them: its first busbar, if it has nodes.
        number: The file's bus that each row belongs to.
        busbars: The leaders among the nodes, and the nodes at which no equipment stands.
        switches: A part of `Equipment.switches`.
    """

    def __init__(self, name: str, case: Case) -> None:
        self._name, buses, nodes = name, case["bus"], case["subnode"]
        _check(name, buses)
        self.records = records = buses.set_axis(buses["ibus"].astype(int))
        self.require_known(nodes, "ibus")
        refuse(name, nodes.duplicated(["isub", "inode"]), "the node's number is used twice")
        nodes = nodes.astype({"ibus": int, "inode": int})
        self._level = level = _voltage_levels(case, records.index)
        nodes = nodes.assign(level=nodes["ibus"].map(level))
        first = nodes.groupby("level")["ibus"].transform("min")
        self._nodes = nodes = nodes.iloc[np.lexsort((nodes["inode"], first))]
        plain = records.index[np.argsort(pd.factorize(level)[0], kind="stable")]
        plain = plain[~plain.isin(nodes["ibus"])]
        self._first, self.number = len(plain), np.r_[plain, nodes["ibus"]].astype(int)
        self._node_keys = pd.MultiIndex.from_frame(nodes[["isub", "inode"]])

        terminals, devices = case["subterm"], case["subswd"]
        used, keys = self._rows(terminals, "inode"), _terminal_keys(terminals)
        self._terminals = dict(zip(keys, used, strict=True))
        self._unclaimed = dict(zip(keys, terminals.index, strict=True))
        rows = np.arange(len(self.number))
        is_used = np.isin(rows, used)
        self.is_bay = is_used.copy()
        self.leader = pd.Series(rows).iloc[np.argsort(self.is_bay, kind="stable")]
        self.leader = self.leader.groupby(self.number[self.leader]).first()
        self.is_bay[self.leader] = False
        self.busbars = rows[~self.is_bay & (rows >= self._first)]

        point, other = self._rows(devices, "inode"), self._rows(devices, "jnode")
        level = nodes["level"].to_numpy()[point - self._first]
        closed = devices["stat"].to_numpy() != 0
        labels = identifiers(
            name, devices.assign(level=level), "VL{level}-Sw-{inode}-{jnode}-{swdid}"
        )
        self.switches = labels | {"point": point, "other": other, "closed": closed}
        self.switches["element_type"] = "switch"
        self._joined = graphs.components(len(rows), np.c_[point, other][closed])
        self.table, self.aliases = self._described(case["sub"], is_used)

    def of(self, field: str, numbers: Any) -> np.ndarray:
        """A field of the buses with some numbers."""
        return self.records[field].reindex(np.abs(np.asarray(numbers, int))).to_numpy()

    def at(
        self, records: pd.DataFrame, kind: str, label: str, field: str = "ibus", *others: str
    ) -> np.ndarray:
        """The row at one end of each record, whose `kind` and `label` are a terminal's.

        A bus's number may be negative, as a mark of the metered end.
        """
        self.require_known(records, field)
        numbers = records[[field, *others]].abs().astype(int).to_numpy()
        rows = self.leader[numbers[:, 0]].to_numpy(copy=True)
        for place, (own, *rest) in enumerate(numbers.tolist() if self._terminals else ()):
            key = kind, records[label].iat[place].strip(), own, *sorted(rest)
            rows[place] = self._terminals.get(key, rows[place])
            self._unclaimed.pop(key, None)
        return rows

    def in_service(self, connected: np.ndarray) -> np.ndarray:
        """A bus that is isolated only because all its branches are out comes back with them."""
        is_held_out = np.isin(self.number, self.number[connected])
        is_held_out &= self.of("ide", self.number) == ISOLATED
        return ~is_held_out & np.r_[np.ones(self._first, bool), self._nodes["stat"] != 0]

    def require_known(self, records: pd.DataFrame, field: str) -> None:
        if (absent := ~records[field].abs().isin(self.records.index)).any():
            number = records[field][absent].iloc[0]
            refuse(self._name, absent, f"bus {number:.15g} is not in the file; correct the number")

    def warn_of_unclaimed(self) -> None:
        """Once all equipment has been placed. Machines and DC grids in service are refused."""
        if places := [place for key, place in self._unclaimed.items() if key[0] not in ("I", "N")]:
            warn(f"{self._name}, {listed(places, 4)}: left out a terminal of no known equipment")

    def _rows(self, records: pd.DataFrame, field: str) -> np.ndarray:
        found = self._node_keys.get_indexer(pd.MultiIndex.from_frame(records[["isub", field]]))
        refuse(self._name, pd.Series(found < 0, records.index), "its substation has no such node")
        return self._first + found

    def _described(
        self, stations: pd.DataFrame, is_used: np.ndarray
    ) -> tuple[pd.DataFrame, dict[tuple[str, str], str]]:
        """The identifiers are those that pypowsybl gives."""
        nodes, first = self._nodes, self._first
        labels = [f"B{number}" for number in self.number[:first]]
        names, others = [*self.of("name", self.number[:first]), *nodes["name"]], {}
        merged: dict[int, str] = {}
        for row, (level, node, number) in enumerate(
            nodes[["level", "inode", "ibus"]].values, first
        ):
            leads = merged.setdefault(self._joined[row], f"VL{level}_{node}") == f"VL{level}_{node}"
            label = f"VL{level}/{node}" if is_used[row] else f"VL{level}-Busbar-{node}"
            others[label], is_lone = row, is_used[row] and leads and row == self.leader[number]
            labels.append(merged[self._joined[row]] if is_lone else label)
        others |= {merged[self._joined[row]]: row for row in self.busbars[::-1]}
        unique = {name for name, count in Counter(self.records["name"]).items() if count == 1}
        plain = self._level[self.number[:first]]
        counts = enumerate(zip(plain, plain.groupby(plain).cumcount(), strict=True))
        others |= {f"VL{level}_{count}": row for row, (level, count) in counts}
        for number, row in self.leader.items():
            others |= {f"{number}": row, f"B{number}": row}
            if row >= first and (name := self.records.at[number, "name"]) in unique - {""}:
                others[name.strip()] = row

        places = stations.drop_duplicates("isub").set_index("isub")[["long", "lati"]]
        places = places[places.any(axis=1)].reindex(np.r_[np.full(first, np.nan), nodes["isub"]])
        stated = {"base_kv": "baskv", "min_vm_pu": "nvlo", "max_vm_pu": "nvhi"}
        columns = {key: self.of(field, self.number) for key, field in stated.items()}
        columns = {key: np.where(value > 0, value, np.nan) for key, value in columns.items()}
        columns |= {"x": places["long"].to_numpy(), "y": places["lati"].to_numpy()}
        table = table_of(BUSES, columns | {"name": [name.strip() for name in names]})
        if len(set(labels)) < len(labels):
            raise InputError(f"{self._name}: a bus has nodes in two substations; give it one")
        aliases = {("bus", label): labels[row] for label, row in others.items()}
        return table.set_axis(pd.Index(labels, name="bus")), aliases


def identifiers(name: str, records: pd.DataFrame, pattern: str) -> dict[str, Any]:
    """The `element` and `name` of each record. One that repeats another's is numbered."""
    seen: Counter[str] = Counter()
    labels, fields = [], [field for field in records if "{" + field + "}" in pattern]
    for record in records[fields].to_dict("records"):
        whole = {k: v if isinstance(v, str) else abs(int(v)) for k, v in record.items()}
        seen[label := pattern.format(**whole).strip()] += 1
        labels.append(label if seen[label] == 1 else f"{label}#{seen[label]}")
    if repeated := [label for label, count in seen.items() if count > 1]:
        warn(
            f"{name}: more than one record is {listed(repeated, 4)}; the second goes by '#2' added"
        )
    names = [text.strip() for text in records["name"]] if "name" in records else ""
    return {"element": np.array(labels, object), "name": names}


def _voltage_levels(case: Case, numbers: pd.Index) -> pd.Series:
    """Each bus's, named by its buses: those of one voltage that a substation or its lines join."""

    def links(pairs: Any) -> np.ndarray:
        found = numbers.get_indexer(np.abs(np.asarray(pairs, float)).ravel()).reshape(-1, 2)
        return found[(found >= 0).all(axis=1)]

    nodes, base_kv = case["subnode"], case["bus"]["baskv"].to_numpy()
    alike = nodes.groupby(["isub", pd.Series(base_kv, numbers)[nodes["ibus"]].to_numpy()])["ibus"]
    yards = links(np.c_[nodes["ibus"], alike.transform("first")])
    windings = [links(case["transformer"][["ibus", other]]) for other in ("jbus", "kbus")]
    site = graphs.components(len(numbers), np.concatenate([yards, *windings]))
    lines = links(case["acline"][["ibus", "jbus"]])
    is_inner = (np.diff(site[lines]) == 0) & (np.diff(base_kv[lines]) == 0)
    level = graphs.components(len(numbers), np.r_[yards, lines[is_inner[:, 0]]])
    names = numbers.to_series().groupby(level).agg(lambda own: "-".join(map(str, sorted(own))))
    return names[level].set_axis(numbers)


def _terminal_keys(terminals: pd.DataFrame) -> list[tuple[Any, ...]]:
    columns = terminals[["type", "eqid", "ibus", "jbus", "kbus"]].itertuples(index=False)
    return [
        (kind.strip().upper(), label.strip(), int(own), *sorted(abs(int(n)) for n in rest if n))
        for kind, label, own, *others in columns
        for rest in [others if kind.strip() in ("B", "2", "3") else []]
    ]


def _check(name: str, buses: pd.DataFrame) -> None:
    limits.require_at_most(len(buses), limits.BUSES, "buses", name)
    if buses.empty:
        raise InputError(f"{name}: it holds no buses; export the network again")
    for wrong, problem in [
        ((buses["ibus"] % 1 != 0) | (buses["ibus"] < 1), "the bus number must be whole, from 1"),
        (buses["ibus"].duplicated(), "the bus number is used twice; renumber one"),
        (~buses["ide"].abs().isin([1, 2, 3, 4]), "the bus type IDE must be 1, 2, 3 or 4"),
        (buses["vm"] < 0, "the voltage is negative; give 1 if it is not known"),
    ]:
        refuse(name, wrong, problem)
