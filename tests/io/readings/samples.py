"""A small grid, and one set of readings as a long table and as a wide one."""

import io

import numpy as np
import pandas as pd
from scipy import sparse

from jdse.grid.network import DEAD, Grid

# Buses 20 and 21 are switched together, 40 and line 1 are out of service, and 50 has no base kV.
GRID = Grid(
    name="sample",
    base_mva=100.0,
    voltage=np.ones(4, complex),
    role=np.array([2, 0, 0, 0]),
    passive=np.zeros(4, bool),
    admittance=sparse.csr_array((4, 4), dtype=complex),
    end_admittance=sparse.csr_array((6, 4), dtype=complex),
    buses=pd.DataFrame(
        {
            "node": [0, 1, 1, 2, DEAD, 3],
            "name": ["Süd", "Twin", "Twin", "Town", "Spare", "7"],
            "base_kv": [110, 110, 110, 20, 110, np.nan],
            "passive": False,
        },
        index=[10, 20, 21, 30, 40, 50],
    ),
    ends=pd.DataFrame(
        [
            ("line", 3, "from", "Main line", 10, 0, 110.0),
            ("line", 3, "to", "Main line", 20, 1, 110.0),
            ("line", 1, "from", "", 10, DEAD, 110.0),
            ("line", 1, "to", "", 40, DEAD, 110.0),
            ("trafo", 0, "hv", "T1", 21, 1, 110.0),
            ("trafo", 0, "lv", "T1", 30, 2, 20.0),
        ],
        columns=["element_type", "element", "side", "name", "bus", "node", "base_kv"],
    ),
)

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
    described = [name for name in expected.meters if name != "tag"]
    pd.testing.assert_frame_equal(recording.meters[described], expected.meters[described])
    np.testing.assert_array_equal(recording.seconds, expected.seconds)
    np.testing.assert_allclose(recording.values, expected.values, rtol=1e-12)
    np.testing.assert_allclose(recording.std, expected.std, rtol=1e-12)
