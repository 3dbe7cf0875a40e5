"""One small solved case, as MATPOWER's matrices and as the text of its files."""

import numpy as np

BASE_MVA = 50.0
NAMES = ["Mühle 1", "Quay", "Bus 2", "Hill  HV", "Works"]
BUS = np.array([
    [10, 3,  0.0,  0.0, 0.0, 0.0, 1, 1.040,  0.00, 132, 1, 1.1, 0.9],
    [ 4, 2, 12.0,  3.0, 0.0, 0.0, 1, 1.020, -0.73, 132, 1, 1.1, 0.9],
    [77, 1,  0.0,  0.0, 0.5, 6.0, 1, 1.003, -3.15,   0, 1, 1.1, 0.9],
    [ 5, 1, 30.0, 10.0, 0.0, 0.0, 1, 1.003, -7.09,  33, 1, 1.1, 0.9],
    [ 6, 1,  8.0,  2.0, 0.0, 0.0, 1, 0.998, -6.91,  33, 1, 1.1, 0.9],
])  # fmt: skip
GEN = np.array([
    [10, 30, 5, 90, -90, 1.04, 50, 1, 200, 0],
    [ 4, 20, 4, 90, -90, 1.02, 50, 1, 200, 0],
])  # fmt: skip
BRANCH = np.array([
    [10,  4, 0.020, 0.06, 0.05, 0, 0, 0, 0.00, 0.0, 1, -360, 360],
    [10, 77, 0.050, 0.20, 0.04, 0, 0, 0, 0.00, 0.0, 1, -360, 360],
    [ 4, 77, 0.040, 0.15, 0.03, 0, 0, 0, 0.00, 0.0, 1, -360, 360],
    [77,  5, 0.002, 0.12, 0.00, 0, 0, 0, 0.97, 0.0, 1, -360, 360],
    [ 4,  6, 0.003, 0.18, 0.00, 0, 0, 0, 1.02, 4.5, 1, -360, 360],
    [ 5,  6, 0.080, 0.16, 0.00, 0, 0, 0, 0.00, 0.0, 1, -360, 360],
])  # fmt: skip


def m_text(bus=BUS, gen=GEN, branch=BRANCH):
    lines = ["function mpc = small", "mpc.version = '2';", f"mpc.baseMVA = {BASE_MVA:g};"]
    for field, rows in {"bus": bus, "gen": gen, "branch": branch}.items():
        body = ["\t" + "\t".join(f"{value:.15g}" for value in row) + ";" for row in rows]
        lines += [f"%% {field} data", f"mpc.{field} = [", *body, "];"]
    return "\n".join([*lines, "mpc.bus_name = {", *(f"\t'{name}';" for name in NAMES), "};", ""])


def cdf_text():
    lines = [f" 01/02/25 {'TEST':20} {BASE_MVA:6.1f} 2025 W Small", "BUS DATA FOLLOWS   5 ITEMS"]
    for name, (bus, kind, p, q, g, b, _, vm, va, kv, *_) in zip(NAMES, BUS, strict=True):
        made = GEN[GEN[:, 0] == bus, 1:3].sum(axis=0)
        lines.append(
            f"{bus:4.0f} {name:12}  1  1 {0 if kind == 1 else kind:2.0f} {vm:6.4f}{va:7.2f}{p:9.2f}"
            f"{q:9.2f}{made[0]:9.2f}{made[1]:8.2f} {kv:7.2f} {vm:6.4f}{0:8.2f}{0:8.2f}"
            f"{g / BASE_MVA:8.4f}{b / BASE_MVA:8.4f}    0"
        )
    lines += ["-999", "BRANCH DATA FOLLOWS   6 ITEMS"]
    for start, end, r, x, b, _, _, _, ratio, shift, *_ in BRANCH:
        lines.append(
            f"{start:4.0f} {end:4.0f}  1  1 1 0{r:10.6f}{x:11.6f}{b:10.5f}    0     0     0    0 0"
            f"  {ratio:6.4f} {shift:7.2f}"
        )
    return "\n".join([*lines, "-999", "END OF DATA", ""])
