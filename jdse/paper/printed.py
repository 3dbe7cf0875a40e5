"""What the paper ran, and the figures that it prints."""

TITLE = "Nguyen, Zhao and Hu, arXiv:2509.01163"

GRIDS = ("ieee14", "ieee30", "ieee57")
KERNEL_GRIDS = ("ieee14", "ieee57")
STATES = dict(zip(GRIDS, (27, 59, 113), strict=True))
SCENARIOS = {1: "random outliers", 2: "bad measurement data", 3: "sudden load changes"}

PROPOSED = "bwb-ckmmc-ukf"
QUADRATIC = ("ekf", "ukf", "bwb-ukf")
CORRENTROPY = ("mcc-ukf", "ckmc-ukf", "ckmmc-ukf", PROPOSED)
FILTERS = (*QUADRATIC, *CORRENTROPY)
BASELINE_OPTIMIZERS = ("bwo", "tsa", "pso")


def _by_grid(rows: dict[str, tuple[float, float, float]]) -> dict[str, dict[str, float]]:
    return {name: dict(zip(GRIDS, row, strict=True)) for name, row in rows.items()}


# Table III, in radians.
ANGLE_ARMSE = _by_grid(
    {
        "ekf": (0.010272, 0.010546, 0.010569),
        "ukf": (0.010237, 0.010498, 0.010528),
        "bwb-ukf": (0.010118, 0.010382, 0.010414),
        "mcc-ukf": (0.008448, 0.008765, 0.008964),
        "ckmc-ukf": (0.007728, 0.008526, 0.009018),
        "ckmmc-ukf": (0.006311, 0.007069, 0.007537),
        PROPOSED: (0.005705, 0.006687, 0.006951),
    }
)

# Table IV.
STEP_SECONDS = _by_grid(
    {
        "ukf": (0.0045, 0.0389, 0.1779),
        "bwb-ukf": (0.0051, 0.0396, 0.1808),
        "mcc-ukf": (0.0078, 0.0445, 0.2560),
        "ckmc-ukf": (0.0081, 0.0447, 0.2532),
        "ckmmc-ukf": (0.0103, 0.0598, 0.3091),
        PROPOSED: (0.0115, 0.0609, 0.3112),
    }
)

# Table V, by equation: multiplications and additions, then the costlier operations.
OPERATIONS = {
    39: ("2nm", "0"),
    40: ("4mn² + 4m²n − 3mn² + m²", "O(m³)"),
    41: ("4n³ − n²", "n + O(n³)"),
    42: ("4m³ − m²", "m + O(m³)"),
    44: ("8n³ + 4nm² − 2nm + 4n²", "0"),
}
ORDER = 3

# Section V-B, by scenario: a grid, and the proposed filter's gain there over three others.
GAINS = {
    1: ("ieee14", {"mcc-ukf": 0.318, "ckmc-ukf": 0.252, "ckmmc-ukf": 0.094}),
    2: ("ieee57", {"mcc-ukf": 0.313, "ckmc-ukf": 0.156, "ckmmc-ukf": 0.082}),
    3: ("ieee30", {"mcc-ukf": 0.313, "ckmc-ukf": 0.201, "ckmmc-ukf": 0.081}),
}
