"""A small grid, and one set of readings as a long table and as a wide one."""

import io

import numpy as np
import pandas as pd

from jdse.grid.network import Role, Switchgear
from jdse.grid.switchgear import equipment as parts

# Buses 20 and 21 are switched together, 40 and line 1 are out of service, and 50 has no base kV.
BUSES = {
    "name": ["Süd", "Twin", "Twin", "Town", "Spare", "7"],
    "base_kv": [110, 110, 110, 20, 110, np.nan],
}
ENDS = {
    "element_type": ["line"] * 4 + ["trafo"] * 2,
    "element": [3, 3, 1, 1, 0, 0],
    "side": ["from", "to", "from", "to", "hv", "lv"],
    "name": ["Main line", "Main line", "", "", "T1", "T1"],
    "branch": [0, 0, 1, 1, 2, 2],
    "terminal": [0, 1] * 3,
}
COUPLER = {"element_type": "switch", "point": [1], "other": 2}
GRID = Switchgear(
    parts.Equipment(
        name="sample",
        base_mva=100.0,
        buses=parts.table_of(parts.BUSES, BUSES).set_axis([10, 20, 21, 30, 40, 50]),
        points=parts.Points(
            voltage=np.ones(6, complex),
            role=np.array([Role.SLACK, 0, 0, 0, 0, Role.SLACK]),
            in_service=np.arange(6) != 4,
        ),
        branches=parts.Branches.two_ended(
            points=np.array([[0, 1], [0, 4], [2, 3]]),
            in_service=np.array([True, False, True]),
            two_ports=np.tile([[-10j, 10j], [10j, -10j]], (3, 1, 1)),
        ),
        ends=parts.table_of(parts.ENDS, ENDS),
        appliances=parts.table_of(parts.APPLIANCES),
        switches=parts.table_of(parts.SWITCHES, COUPLER),
        lists_loads=False,
    )
).saved_grid()

HEADER = "time,measurement_type,element_type,element,side,value,std_dev\n"
LONG = HEADER + (
    "2024-01-31 23:45:00,v,bus,10,,1.02,0.004\n"
    "2024-01-31 23:45:00,va,bus,30,,-9.0,0.18\n"
    "2024-01-31 23:45:00,p,bus,30,,1234.5,2.0\n"
    "2024-01-31 23:45:00,q,line,3,to,-4.25,0.5\n"
    "2024-01-31 23:45:00,i,trafo,0,lv,0.3,0.01\n"
    "2024-02-01 00:00:00,v,bus,10,,1.01,0.004\n"
    "2024-02-01 00:00:00,p,bus,30,,,2.0\n"
    "2024-02-01 00:00:00,q,line,3,to,6.5,0.5\n"
)
WIDE = (
    "time,U Süd,PHI,LOAD,Q3,I.T1\n"
    "2024-01-31 23:45:00,112.2,-9.0,-1234500,-4250,300\n"
    "2024-02-01 00:00:00,111.1,,,6500,\n"
)
METERS = (
    "tag,measurement_type,element_type,element,side,std_dev,unit,sign\n"
    "U Süd,v,bus,Süd,,0.44,kV,\n"
    "PHI,va,bus,30,,0.18,,1\n"
    "LOAD,p,bus,Town,,2000,kW,-1\n"
    "Q3,q,line,Main line,to,500,kvar,+\n"
    "I.T1,i,trafo,T1,lv,10,A,1\n"
)


def frame(text):
    return pd.read_csv(io.StringIO(text))


def at_times(*times):
    """A long table in which each time has one reading, whose value is its position."""
    return HEADER + "".join(f'"{time}",v,bus,10,,{n},0.1\n' for n, time in enumerate(times))


def assert_same(recording, expected):
    described = [name for name in expected.meters if name not in ("tag", "unit", "unit_scale")]
    pd.testing.assert_frame_equal(recording.meters[described], expected.meters[described])
    np.testing.assert_array_equal(recording.seconds, expected.seconds)
    np.testing.assert_allclose(recording.values, expected.values, rtol=1e-12)
    np.testing.assert_allclose(recording.std, expected.std, rtol=1e-12)
