"""Every filter by name: its builder, its settings, and what it can do.

The commands, the tuner, the plots and the manual all read this, and no other code tests a filter's
name. Builders are named and not imported, so that `--help` needs no JAX.
"""

import pkgutil
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from jdse.errors import unknown

MOST_KERNELS = 64


class Range(NamedTuple):
    """The numbers that a setting may be."""

    holds: Callable[[float], bool]
    wording: str
    is_whole: bool = False


ANY = Range(lambda value: True, "and finite")
POSITIVE = Range(lambda value: value > 0, "above 0")
NOT_NEGATIVE = Range(lambda value: value >= 0, "0 or more")
FRACTION = Range(lambda value: 0 <= value <= 1, "from 0 to 1")
COUNT = Range(lambda value: value % 1 == 0 and 1 <= value <= 1e9, "a whole number from 1", True)


@dataclass(frozen=True)
class Setting:
    """One key of `--set`. Its value is traced, so a new one compiles nothing, unless it is static.

    Attributes:
        allowed: A range of numbers, or some words.
        default: None for a setting that is absent unless it is given.
        bounds: Where `tune` searches it unasked. With bounds from the user, it searches any other
            that `is_searchable`.
        is_static: It shapes the program, and goes to the builder in place of the parameters.
        is_width: It is a kernel's width, which `tune` tries wider on further runs.
    """

    meaning: str
    allowed: Range | tuple[str, ...] = ANY
    default: float | str | None = None
    bounds: tuple[float, float] | None = None
    is_searchable: bool = True
    is_logarithmic: bool = False
    is_static: bool = False
    is_width: bool = False

    def at(self, default: float | None) -> "Setting":
        return replace(self, default=default)


def control(meaning: str, allowed: Range | tuple[str, ...], default: Any, **more: Any) -> Setting:
    """A setting of how a filter computes, which is not for `tune` to choose."""
    return Setting(meaning, allowed, default, is_searchable=False, **more)


class Tuned(NamedTuple):
    """The name under which `simulate` tunes a filter, and the agents and iterations it spends."""

    name: str
    budget: int


@dataclass(frozen=True)
class Entry:
    """A filter. It has a `dense` builder, a `sparse` one, or both.

    Attributes:
        dense: From `catalog.Parts` to a filter of any model, which keeps a full covariance.
        sparse: From a `sparse.problem.Problem` to a filter. On a grid this form is preferred, and
            it alone follows switching.
        takes: Which of `make_filter`'s `kernel` and `coordinates` it has a use for.
        is_static: It fits each frame alone, and so has nothing to smooth.
        is_least_squares: Its cost is a χ², and no reading loses weight.
        learns_loads: On a recording it forecasts the loads, by a walk whose pace it learns.
        learns_parameters: It estimates the network's impedances and ratios, from their priors.
        finds_switching: It gives the likelihoods by which topology errors are found.
        ignores_padding: Further meters that are never read change none of its results.
        has_named_params: Its parameters are `NamedParams`, and not the fixed fields of `Params`.
        has_reference: `jdse.reference` has it in NumPy, under the same name.
        is_usual: `simulate` runs it when no filter is named.
        revision: It rises when a built-in filter is rebuilt, so that its results change.
        code: For a user's filter, a digest of its code as that now stands.
    """

    name: str
    summary: str
    settings: Mapping[str, Setting]
    dense: str | Callable[..., Any] | None = None
    sparse: str | None = None
    takes: tuple[str, ...] = ()
    smooths: bool = True
    is_static: bool = False
    is_least_squares: bool = False
    learns_loads: bool = False
    learns_parameters: bool = False
    finds_switching: bool = False
    ignores_padding: bool = True
    has_named_params: bool = True
    has_reference: bool = False
    is_usual: bool = False
    tuned: Tuned | None = None
    revision: int = 1
    code: Callable[[], str | None] = field(default=lambda: None, repr=False)

    @property
    def defaults(self) -> dict[str, Any]:
        given = {key: setting.default for key, setting in self.settings.items()}
        return {key: default for key, default in given.items() if default is not None}

    @property
    def forecasts(self) -> bool:
        """Whether it takes a transition, and a fixed Q."""
        return "forecast" in self.settings

    @property
    def is_plugin(self) -> bool:
        return callable(self.dense)

    @property
    def is_mixture(self) -> bool:
        return self.settings.get("kernels") is _KERNELS

    def setting(self, key: str) -> Setting | None:
        """None if the filter has no use for the key. A mixture has keys for any kernel's number."""
        if self.is_mixture and key not in self.settings and (match := NUMBERED.fullmatch(key)):
            return _SIGMA if match[1] == "sigma" else _DELTA
        return self.settings.get(key)

    def shares(self, key: str) -> bool:
        """Whether the key has jdse's own meaning. A user's filter may give it another."""
        return key in ASSUMED | FORECAST and self.settings.get(key) is (ASSUMED | FORECAST)[key]


def built(builder: Any, argument: Any) -> Any:
    """What an entry's `dense` or `sparse` builder makes."""
    return (pkgutil.resolve_name(builder) if isinstance(builder, str) else builder)(argument)


FORECAST = {
    "holt_level": Setting("Holt's Υ", FRACTION, 0.5),
    "holt_trend": Setting("Holt's θ", FRACTION, 0.1),
    "forecast": control(
        "`holt`, as it is if unset, or a random `walk`", ("holt", "walk"), None, is_static=True
    ),
}
READING_VARIANCE = {"r": Setting("the readings' variance", POSITIVE, is_logarithmic=True)}
ASSUMED = {
    "q": Setting("the variance of the process noise", NOT_NEGATIVE, is_logarithmic=True),
    "p0": control("the variance of the start", NOT_NEGATIVE, None),
} | READING_VARIANCE
# Below 0.1, alpha's sigma points are too close together for float32.
UNSCENTED = {
    "alpha": Setting("the sigma points' spread", POSITIVE, 1.0, (0.1, 1.0)),
    "beta": Setting("the centre point's extra weight", NOT_NEGATIVE, 0.1, (0.0, 4.0)),
}
MAX_ITER = control("the iterations after which it gives up", COUNT, 100)
ITERATED = {
    "tol": control("the move at which an iteration stops", POSITIVE, 1e-6),
    "max_iter": MAX_ITER,
}
_SWITCH = Range(lambda value: value in (0, 1), "0 or 1", True)
ZERO_INJECTIONS = {
    "zero_injections": control("1 if an empty bus is known to draw nothing, or 0", _SWITCH, 1)
}

NUMBERED = re.compile(r"(sigma|delta)([1-9]\d*)")
_WIDTH: dict[str, Any] = {"is_logarithmic": True, "is_width": True}
_SIGMA = Setting("a Cauchy kernel's width", POSITIVE, None, (1.0, 1e3), **_WIDTH)
_ETA = Setting("the Gaussian kernel's width", POSITIVE, 5.0, (1.0, 30.0), **_WIDTH)
_DELTA = Setting("a kernel's share; if unset, an equal part of what is left of 1", NOT_NEGATIVE)
_KERNELS = control(
    "how many kernels; if unset, the highest that is set, or 2",
    Range(lambda value: value in range(1, MOST_KERNELS + 1), f"1 to {MOST_KERNELS}", True),
    None,
    is_static=True,
)
_SOLVER = control("`auto`, or the paper's `pinv`", ("auto", "pinv"), "auto", is_static=True)
_FIXED_POINT = ITERATED | {"solver": _SOLVER} | FORECAST | ASSUMED


def _mixture(first: float, second: float) -> dict[str, Setting]:
    widths = {"sigma1": _SIGMA.at(first), "sigma2": _SIGMA.at(second)}
    return widths | {"delta1": _DELTA, "delta2": _DELTA, "kernels": _KERNELS}


def _learning(jump: float) -> dict[str, Setting]:
    return {
        "forgetting": Setting("the share of the learned Q that each step keeps", FRACTION, 0.9),
        "jump": Setting("the evidence, in σ, that counts as a jump", POSITIVE, jump),
    }


def _of_the_paper(name: str, summary: str, settings: dict[str, Setting], **more: Any) -> Entry:
    """Its defaults are those of the paper's Table II."""
    builder = f"jdse.filters.kalman.filter:{name.replace('-', '_')}"
    more |= {"has_named_params": False, "has_reference": True, "is_usual": True}
    return Entry(name, summary, settings, builder, **more)


def _rival(name: str, summary: str, builder: str, own: dict[str, Setting], **more: Any) -> Entry:
    return Entry(
        name, summary, own | FORECAST | ASSUMED, f"jdse.filters.rivals.{builder}.build", **more
    )


def _whole(least: int, most: int) -> Range:
    wording = f"a whole number from {least} to {most}"
    return Range(lambda value: value % 1 == 0 and least <= value <= most, wording, True)


def _until(move: float) -> dict[str, Setting]:
    tol = control("the squared move, in σ², at which an iteration stops", POSITIVE, move)
    return {"tol": tol, "max_iter": MAX_ITER}


# These hardly move an error, so a search is not spent on them unasked.
_SIGMA_POINTS = {key: replace(setting, bounds=None) for key, setting in UNSCENTED.items()}
_THRESHOLD = Setting(
    "the error, in σ, where Huber's loss turns linear", POSITIVE, 1.345, (0.2, 10.0), **_WIDTH
)
_ROBUST_UKF = _SIGMA_POINTS | {
    "robust_forecast": control("1 to reweigh the forecast's errors too, or 0", _SWITCH, 0)
}

NAMESAKE = _of_the_paper(
    "ckmmc-ukf",
    "the paper's filter: a UKF with a mixture of Cauchy kernels",
    UNSCENTED | _mixture(1.5, 1.5) | _FIXED_POINT,
    takes=("kernel",),
    tuned=Tuned("bwb-ckmmc-ukf", 8),
)
ADAPTIVE = Entry(
    "adaptive-ckmmc",
    "a dense filter with those kernels, which learns Q and follows jumps",
    _mixture(16.0, 60.0) | ITERATED | _learning(4.0) | ASSUMED,
    dense="jdse.filters.adaptive.filter:build",
    takes=("kernel", "coordinates"),
    learns_loads=True,
    has_named_params=False,
    is_usual=True,
)
DEFAULT = Entry(
    "sparse-ckmmc",
    "the robust filter for recordings and large grids",
    _mixture(64.0, 240.0)
    | {"tol": control("the linear model's squared error, in σ²", POSITIVE, 0.01)}
    | {"max_iter": MAX_ITER.at(40)}
    | _learning(3.0)
    | READING_VARIANCE,
    sparse="jdse.filters.sparse.tracker:build",
    learns_loads=True,
    learns_parameters=True,
    finds_switching=True,
    revision=2,
    has_named_params=False,
)
_BUILT_IN = (
    _of_the_paper("ekf", "the extended Kalman filter", FORECAST | ASSUMED),
    _of_the_paper(
        "ukf",
        "the unscented Kalman filter",
        UNSCENTED | FORECAST | ASSUMED,
        tuned=Tuned("bwb-ukf", 4),
    ),
    _of_the_paper(
        "mcc-ukf",
        "a UKF with a Gaussian kernel",
        UNSCENTED | {"eta": _ETA} | _FIXED_POINT,
        takes=("kernel",),
    ),
    _of_the_paper(
        "ckmc-ukf",
        "a UKF with one Cauchy kernel",
        UNSCENTED | {"sigma1": _SIGMA.at(1.8)} | _FIXED_POINT,
        takes=("kernel",),
    ),
    NAMESAKE,
    ADAPTIVE,
    Entry(
        "wls",
        "weighted least squares on each frame alone",
        {"tol": control("the share of χ² that a further step may gain", POSITIVE, 1e-9)}
        | {"max_iter": MAX_ITER}
        | ZERO_INJECTIONS
        | READING_VARIANCE,
        dense="jdse.filters.wls:build",
        sparse="jdse.filters.sparse.snapshot:build",
        smooths=False,
        is_static=True,
        is_least_squares=True,
        has_named_params=False,
    ),
    DEFAULT,
    _rival("iekf", "the iterated extended Kalman filter", "iekf:IteratedFilter", _until(1e-6)),
    _rival("ckf", "the cubature Kalman filter", "ckf:CubatureFilter", {}),
    _rival(
        "enkf",
        "the ensemble Kalman filter",
        "enkf:EnsembleFilter",
        {
            "inflation": Setting(
                "the factor on the members' spread",
                Range(lambda value: value >= 1, "1 or more"),
                1.01,
                (1.0, 1.5),
            ),
            "members": control(
                "how many members; if unset, 4 for each state, and at least 128",
                _whole(2, 10**6),
                None,
                is_static=True,
            ),
            "seed": control("the seed of its random draws", _whole(0, 2**24), 0),
        },
        ignores_padding=False,
    ),
    _rival(
        "huber-ukf",
        "a UKF with Huber's loss",
        "huber:HuberFilter",
        {"threshold": _THRESHOLD} | _ROBUST_UKF | ITERATED,
    ),
    _rival(
        "gm-ukf",
        "a UKF with Huber's loss and projection statistics",
        "gm:GeneralisedFilter",
        {"threshold": _THRESHOLD.at(1.5)}
        | {"cutoff": Setting("d, in an outlier's weight d² / PS²", POSITIVE, 1.5, (0.5, 5.0))}
        | _ROBUST_UKF
        | ITERATED,
        ignores_padding=False,
    ),
    _rival(
        "mee-ukf",
        "a UKF of minimum error entropy, with a fiducial point",
        "mee:EntropyFilter",
        {"width": _ETA.at(3.0)}
        | {"fiducial": Setting("the fiducial point's share of the cost", FRACTION, 0.5, (0.0, 1.0))}
        | _ROBUST_UKF
        | _until(1e-4),
    ),
    _rival(
        "student-ukf",
        "a UKF for Student's t noise, by variational Bayes",
        "student:StudentFilter",
        {"dof": Setting("the noise's degrees of freedom", POSITIVE, 4.0, (0.5, 100.0), **_WIDTH)}
        | {"joint": control("1 for one weight for the whole frame, or 0", _SWITCH, 0)}
        | _SIGMA_POINTS
        | _until(1e-4),
    ),
    Entry(
        "lav",
        "least absolute value on each frame alone",
        {
            "smoothing": Setting(
                "how far, in σ, the corner of the cost is rounded",
                NOT_NEGATIVE,
                0.0,
                (0.0, 3.0),
                is_width=True,
            )
        }
        | {"tol": control("the duality gap, as a share of the cost", POSITIVE, 1e-6)}
        | {"max_iter": MAX_ITER}
        | ZERO_INJECTIONS
        | READING_VARIANCE,
        dense="jdse.filters.sparse.lav:build_dense",
        sparse="jdse.filters.sparse.lav:build",
        smooths=False,
        is_static=True,
    ),
)
FILTERS: dict[str, Entry] = {each.name: each for each in _BUILT_IN}
# Why installed plugins could not be loaded, for when a name is then missed.
FAILURES: list[str] = []


def tuned_names() -> dict[str, str]:
    """The paper's names for filters once they are tuned, each with the filter behind it."""
    return {each.tuned.name: name for name, each in FILTERS.items() if each.tuned}


def entry(name: str, place: str = "", also: Mapping[str, str] | None = None) -> Entry:
    """`also` gives further names, each with the filter that it stands for."""
    if not isinstance(name, str) or (also or {}).get(name, name) not in FILTERS:
        error = unknown("filter", name, [*FILTERS, *(also or ())], place)
        raise type(error)("; ".join([*FAILURES, f"{error}, or load your own as a plugin"]))
    return FILTERS[(also or {}).get(name, name)]
