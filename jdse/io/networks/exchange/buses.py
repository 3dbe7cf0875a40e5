"""The buses of a pypowsybl network, and the switches between them.

In a node/breaker voltage level every node is a bus, so that every switch can move. The far end of
a boundary line is a bus too.
"""

import numpy as np
import pandas as pd

from jdse.grid.switchgear import graphs
from jdse.grid.switchgear.equipment import BUSES, table_of
from jdse.io.networks.exchange.library import Network, fetch, labels


class ExchangeBuses:
    """Finds the bus, as a row of `table`, at which any terminal lies.

    Attributes:
        busbars: The busbar sections. Where pypowsybl has a bus without one, its first node.
        is_minor: Marks the boundaries, and the nodes that are not busbar sections.
        labels: The bus for each identifier that the file or pypowsybl has for one.
        boundary: The bus at the far end of each boundary line. The halves of a tie line share one.
    """

    def __init__(self, network: Network, nodes: pd.DataFrame | None) -> None:
        self._levels = levels = fetch(network, "voltage_levels")
        self._by_node = levels.index[levels["topology_kind"] == "NODE_BREAKER"]
        view = fetch(network, "bus_breaker_view_buses")
        self._view = view = view.assign(voltage=_phasor(view["v_mag"], view["v_angle"]))
        plain = view[~view["voltage_level_id"].isin(self._by_node)]
        rows = list(zip(plain.index, plain["name"], plain["voltage_level_id"], strict=True))
        self._row: dict[str | tuple[str, int], int] = {key: i for i, key in enumerate(plain.index)}
        for level in self._by_node:
            self._add_nodes(level, network.get_node_breaker_topology(level), rows)
        # pypowsybl names a bus of nodes after the first of them.
        by_label = {
            "_".join(map(str, key)): row for key, row in self._row.items() if isinstance(key, tuple)
        }
        self._viewed = view.index.to_series().map(by_label | self._row).dropna().astype(int)
        merged = self._viewed.groupby(view["bus_id"]).min().drop("", errors="ignore").to_dict()

        busbars = fetch(network, "busbar_sections")
        sections = self.at(busbars)
        merged |= dict(zip(busbars["bus_id"][::-1], sections[::-1], strict=True))
        firsts = {label: row for label, row in merged.items() if label and row >= len(plain)}
        self.busbars = np.union1d(sections, list(firsts.values())).astype(int)
        for label, row in firsts.items():
            rows[row] = label, *rows[row][1:]
        self.labels: dict[str, int] = self._viewed.to_dict() | merged
        self.labels.pop("", None)
        for table in [busbars] if nodes is None else [nodes, busbars]:
            places = table[["name", "voltage_level_id", "node"]].itertuples()
            for label, name, level, node in places:
                if (row := self._row.get((level, node))) is not None:
                    self.labels[label], rows[row] = row, (label, name, level)

        lines = fetch(network, "boundary_lines")
        places = lines["tie_line_id"].where(lines["tie_line_id"] != "", lines.index + "/boundary")
        self.boundary = len(rows) + pd.factorize(places)[0]
        self._far = far = lines.set_axis(places)[~places.duplicated().to_numpy()]
        rows += zip(far.index, far["pairing_key"], far["voltage_level_id"], strict=True)
        found = pd.DataFrame(rows, columns=["id", "name", "level"]).set_index("id")
        self.is_minor = np.arange(len(rows)) >= len(plain)
        self.is_minor[sections] = False
        self.table = self._described(network, found)

    def _add_nodes(self, level: str, topology: Network, rows: list) -> None:
        nodes = topology.nodes.index.sort_values()
        wires = topology.internal_connections[["node1", "node2"]].to_numpy(int)
        group = graphs.components(len(nodes), nodes.get_indexer(wires.ravel()).reshape(-1, 2))
        self._row |= {(level, node): len(rows) + i for node, i in zip(nodes, group, strict=True)}
        firsts = np.unique(group, return_index=True)[1]
        rows += [(f"{level}/{node}", "", level) for node in nodes[firsts]]

    def _described(self, network: Network, found: pd.DataFrame) -> pd.DataFrame:
        level, named = self._levels.loc[found["level"]], labels(found, "bus")
        base_kv = level["nominal_v"].to_numpy()
        place = network.get_extensions("substationPosition").reindex(level["substation_id"])
        low, high = level[["low_voltage_limit", "high_voltage_limit"]].to_numpy().T / base_kv
        columns = {
            "name": named["name"],
            "base_kv": base_kv,
            "min_vm_pu": np.where(low > 0, low, np.nan),
            "max_vm_pu": np.where(high > 0, high, np.nan),
            "x": place["longitude"].to_numpy(),
            "y": place["latitude"].to_numpy(),
        }
        return table_of(BUSES, columns).set_axis(pd.Index(named["element"], name="bus"))

    def at(self, table: pd.DataFrame, side: str = "") -> np.ndarray:
        """The bus at one side of each element of a table."""
        level = table.get(f"voltage_level{side}_id", table.get("voltage_level_id"))
        by_node, viewed = level.isin(self._by_node), table[f"bus_breaker_bus{side}_id"]
        keys = zip(by_node, level, table[f"node{side}"], viewed, strict=True)
        rows = [
            self._row[(name, node) if has_nodes else bus] for has_nodes, name, node, bus in keys
        ]
        return np.array(rows, int)

    def connected(self, table: pd.DataFrame, side: str = "") -> np.ndarray:
        """Whether that side is connected. Among nodes, only switches disconnect anything."""
        by_node = table[f"voltage_level{side}_id"].isin(self._by_node)
        return (table[f"connected{side}"].astype(bool) | by_node).to_numpy()

    def stated_voltage(self) -> np.ndarray:
        """In p.u., at one bus of each of pypowsybl's own."""
        voltage = np.full(len(self.table), np.nan, complex)
        voltage[self._viewed] = self._view["voltage"][self._viewed.index]
        far = _phasor(self._far["boundary_v_mag"], self._far["boundary_v_angle"])
        voltage[len(voltage) - len(far) :] = far
        return np.where(voltage == 0, np.nan, voltage) / self.table["base_kv"].to_numpy()


def _phasor(size: pd.Series, degrees: pd.Series) -> np.ndarray:
    return size.to_numpy() * np.exp(1j * np.radians(degrees.to_numpy()))
