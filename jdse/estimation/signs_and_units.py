"""Finding readings that were given with the wrong sign or unit, or with a shunt counted in.

Each usual mistake has a correction z → a z + b, with a and b known. One meter's mistake shows as
the correction that brings it to what a robust fit expects. A mistake in every meter of a kind draws
the fit along, so it is suspected from the solved case. It is then confirmed on a few frames, by
static estimates with and without the correction.
"""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jdse.errors import Finding, Phrase, mentioned
from jdse.estimation.fitted import FLAG_SIGMAS, Fitted
from jdse.estimation.runner import Runner
from jdse.filters.registry import DEFAULT
from jdse.filters.settings import resolve
from jdse.filters.sparse.problem import Refits
from jdse.grid.channels import channels
from jdse.grid.channels.wiring import wiring_of
from jdse.grid.network import Grid
from jdse.grid.recording import APPLIANCE_TYPES, Recording, direction, meters_in, whole_turns
from jdse.gridmodel.models import models_for

# The frames that are fitted again, and those of a finished run that are looked at: at least, at
# most, and how many readings they may hold between those bounds.
_SAMPLE, _SURVEY = (3, 7, 100_000), (7, 500, 2_000_000)
_BAD_SIGMAS = 3
# One fit is better than another if it leaves less than this share of the other's bad meters.
_CLEARLY_FEWER = 0.8

# Above this share of rejected readings, something other than stray outliers is at work.
_LARGE_SHARE, _LARGE_SHARE_OF_A_KIND = 0.15, 0.5
# The readings whose sign seldom differs from the solved case's.
_ONE_WAY = {("p", "bus"), ("q", "bus"), ("p", "load"), ("p", "sgen"), ("p", "gen"), ("va", "bus")}
# Real powers may be this many times more or less than the solved case's.
_LOAD_RANGE = 5
_LIGHTEST_LOAD = 0.02
_USUAL_ACCURACY = 0.01
_MANY = 5

_UNITS = {
    "v": [(0.01, "per cent", "p.u.")],
    "va": [(180 / np.pi, "radians", "degrees")],
    "ia": [(180 / np.pi, "radians", "degrees")],
    "p": [(1e-3, "kW", "MW"), (1e-6, "W", "MW")],
    "q": [(1e-3, "kvar", "Mvar"), (1e-6, "var", "Mvar")],
    "i": [(1e-3, "A", "kA")],
}
_SHUNT = (
    "the bus's shunt taken off: unlike pandapower's res_bus, a bus reading must leave out shunts "
    "and wards' impedances"
)
# On a base nearer to 1 MVA, per unit is too like MW to be told from it.
_LEAST_DISTINCT_BASE = 3


class _Correction(NamedTuple):
    """The values times `factor` plus `offset` would be right. Both may differ by meter."""

    cause: str
    factor: Float[np.ndarray, " meters"] | float = 1.0
    offset: Float[np.ndarray, " meters"] | float = 0.0


class _Mistake(NamedTuple):
    """Some meters that need one correction.

    A `presumed` one stands unless other readings contradict it.
    """

    meters: Int[np.ndarray, " meters"]
    correction: _Correction
    presumed: bool = True


def diagnose(grid: Grid, recording: Recording, name: str, fitted: Fitted) -> list[Finding]:
    """Warnings after a filter's run. If wrong readings can mislead it, a sample is refitted."""
    recording, fitted = fitted.as_filtered(recording)
    sample = _Sample(grid, recording)
    frames = slice(None, None, -(-len(fitted) // _frame_count(recording, *_SURVEY)))
    survey, sigmas = recording.cut(frames), fitted.sigmas[frames]
    suspected = _suspected_of_kinds(grid, survey, sample.solved, fitted.normalised[frames])
    outlying = sample.outlying(survey, fitted.flagged[frames], sigmas)
    found = _mistakes_of_meters(grid, survey, sample.solved, fitted.expected[frames], outlying)
    shares = _large_shares(survey, sample.rejected(survey, fitted.flagged[frames], sigmas))

    # The default filter's own run is as robust as the sample's fits would be.
    if name != DEFAULT.name:
        is_suspect = suspected or found or shares or _count_bad(sigmas)
        return (sample.warnings() or shares) if is_suspect else []
    is_worth_trying = _count_bad(sigmas) or any(mistake.presumed for mistake in suspected)
    if is_worth_trying and (confirmed := sample.confirmed(suspected)):
        return sample.warnings_after(confirmed)
    return _messages_of(recording, found) + shares


def mistakes_in_a_sample(grid: Grid, recording: Recording) -> list[Finding]:
    return _Sample(grid, recording).warnings()


class _Sample:
    """A few of a recording's fullest frames, each fitted on its own by the robust filter."""

    def __init__(self, grid: Grid, whole: Recording) -> None:
        count, read = _frame_count(whole, *_SAMPLE), np.isfinite(whole.values).sum(axis=1)
        stretches = np.array_split(np.arange(len(read)), count)
        self._rows = np.array([stretch[np.argmax(read[stretch])] for stretch in stretches])
        self._grid, self._recording, self._told = grid, whole.cut(self._rows), whole.positions
        self.solved, self._has_channel = _solved_case(grid, whole)
        self._fits: dict[frozenset[tuple[int, str]], Fitted] = {}

    def warnings(self) -> list[Finding]:
        normalised = self._fit([]).normalised
        suspected = _suspected_of_kinds(self._grid, self._recording, self.solved, normalised)
        return self.warnings_after(self.confirmed(suspected))

    def warnings_after(self, mistakes: list[_Mistake]) -> list[Finding]:
        """Of these, and of what is still wrong without them. They make sound meters look bad."""
        mended, fit = _corrected(self._recording, mistakes), self._fit(mistakes)
        outlying = self.outlying(mended, fit.flagged, fit.sigmas)
        more = _mistakes_of_meters(self._grid, mended, self.solved, fit.expected, outlying)
        shares = _large_shares(mended, self.rejected(mended, fit.flagged, fit.sigmas))
        # A meter that only its kind's correction has spoilt was right all along.
        spoilt = [meter for each in more for meter in each.meters]
        of_kinds = [meter for each in mistakes for meter in each.meters]
        kept = [each._replace(meters=np.setdiff1d(each.meters, spoilt)) for each in mistakes]
        kept += [each._replace(meters=np.setdiff1d(each.meters, of_kinds)) for each in more]
        return _messages_of(mended, kept) + shares

    def confirmed(self, suspected: list[_Mistake]) -> list[_Mistake]:
        """They are tried together, since P and Q in one wrong unit agree with each other."""
        kept = suspected
        for mistake in suspected if len(suspected) > 1 else ():
            others = [each for each in kept if each is not mistake]
            if self._is_better(others, kept):
                kept = others
        if not kept or self._is_better(kept, []):
            return kept
        units = {mistake.correction.factor for mistake in kept if mistake.presumed} - {-1}
        presumed = [each for each in kept if each.presumed or each.correction.factor in units]
        return [] if self._is_better([], presumed) else presumed

    def rejected(self, frames: Recording, flagged: np.ndarray, sigmas: np.ndarray) -> np.ndarray:
        """The readings of a frame that could not be fitted may be the reason why."""
        unfitted = np.isnan(sigmas).all(axis=1, keepdims=True) & self._has_channel
        return flagged | (unfitted & np.isfinite(frames.values))

    def outlying(self, frames: Recording, flagged: np.ndarray, sigmas: np.ndarray) -> np.ndarray:
        """A filter that has learned a meter's bias no longer flags it."""
        return self.rejected(frames, flagged, sigmas) | (np.abs(sigmas) > FLAG_SIGMAS)

    def _is_better(self, one: list[_Mistake], other: list[_Mistake]) -> bool:
        def bad_meters(mistakes: list[_Mistake]) -> int:
            fit = self._fit(mistakes)
            rejected = self.rejected(self._recording, fit.flagged, fit.sigmas)
            return _count_bad(np.where(rejected, np.inf, fit.sigmas))

        return bad_meters(one) < _CLEARLY_FEWER * bad_meters(other)

    def _fit(self, mistakes: list[_Mistake]) -> Fitted:
        key = frozenset((int(each.meters[0]), each.correction.cause) for each in mistakes)
        if key not in self._fits:
            mended = _corrected(self._recording, mistakes)
            self._fits[key] = Fitted.joined(
                [self._alone(mended.cut(slice(k, k + 1)), row) for k, row in enumerate(self._rows)]
            )
        return self._fits[key]

    def _alone(self, frame: Recording, row: int) -> Fitted:
        runner, positions = self._runner, self._grid.positions.copy()
        told = self._told[self._told["frame"] <= row]
        positions[told["row"]] = told["value"]
        start = runner.start(runner.models.network_at(positions))
        # The static estimate decides what is rejected, at a tenth of the cost of a refit.
        return runner.fitted(runner.run(start, frame, np.ones(1), refits=Refits.NEVER))

    @cached_property
    def _runner(self) -> Runner:
        runner = Runner(models_for(self._grid, DEFAULT.name, resolve(DEFAULT.name)))
        # The same room as the run itself had, and so the same compiled program.
        runner.models.reserve(self._recording)
        return runner


def _frame_count(recording: Recording, least: int, most: int, readings: int) -> int:
    frames, meters = recording.values.shape
    return min(int(np.clip(readings // meters, least, most)), frames)


def _count_bad(sigmas: np.ndarray) -> int:
    """How many meters are far out more often than not."""
    return int(np.sum(_median(np.abs(sigmas)) > _BAD_SIGMAS))


def _solved_case(grid: Grid, recording: Recording) -> tuple[np.ndarray, np.ndarray]:
    """What each meter would read in the saved case or else NaN, and whether it has a channel."""
    ones = np.ones_like(recording.values[:1])
    read = channels(grid, replace(recording.cut(slice(1)), values=ones, std=ones))
    solved = read.read_at(np.abs(grid.voltage)[None], np.angle(grid.voltage)[None])[0]
    # The voltages give only the total of the meters that share a channel.
    solved[np.bincount(read.of_meter + 1, minlength=len(solved) + 1)[1:] > 1] = np.nan
    solved = np.append(solved, np.nan)[read.of_meter]

    meters, stated = recording.meters, grid.appliances["power"].to_numpy(complex)
    has_power = meters["element_type"].isin(set(APPLIANCE_TYPES) - {"shunt", "ward"})
    for quantity, power in (("p", stated.real), ("q", stated.imag)):
        some = (has_power & (meters["measurement_type"] == quantity)).to_numpy()
        solved[some] = power[meters["row"].to_numpy()[some]]
    return solved, read.of_meter >= 0


def _messages_of(recording: Recording, mistakes: list[_Mistake]) -> list[Finding]:
    causes = np.full(len(recording.meters), None)
    quantity = recording.meters["measurement_type"].to_numpy()
    widespread = {quantity[each.meters[0]] for each in mistakes if len(each.meters) >= _MANY}
    for meters, correction, _ in mistakes:
        # With many meters of its quantity wrong, the fit cannot check a single one's sign.
        is_lone_flip = len(meters) == 1 and np.all(correction.factor == -1)
        if not (is_lone_flip and quantity[meters[0]] in widespread):
            causes[meters] = correction.cause
    said = []
    for cause, rows in recording.meters.groupby(causes, sort=False):
        named = dict.fromkeys(meters_in(rows))
        lead = f"{recording.source}: the readings of "
        text = Phrase(lead, mentioned(named), f" fit only with {cause}")
        said.append(Finding(text, "wrong_sign_or_unit", meters=named))
    return said


def _corrected(recording: Recording, mistakes: list[_Mistake]) -> Recording:
    """A `std_dev` may share its value's wrong unit or not. The likelier accuracy decides."""
    values, std = recording.values.copy(), recording.std.copy()
    for meters, (_, factor, offset), _ in mistakes:
        values[:, meters] = factor * values[:, meters] + offset
        usual = _USUAL_ACCURACY * np.nansum(np.abs(values[:, meters]))
        choices = std[:, meters], std[:, meters] * np.abs(factor)
        sizes = [np.nansum(choice) for choice in choices]
        is_larger_nearer = sizes[0] * sizes[1] < usual**2
        std[:, meters] = choices[int(is_larger_nearer == (sizes[1] > sizes[0]))]
    return replace(recording, values=values, std=std)


def _suspected_of_kinds(
    grid: Grid,
    recording: Recording,
    solved: Float[np.ndarray, " meters"],
    normalised: Float[np.ndarray, "frames meters"],
) -> list[_Mistake]:
    """A mistake in every meter of a kind can draw a fit along, but not the solved case.

    `solved` is NaN for a meter that the solved case says nothing of.
    """
    kinds, typical = _kinds_of(recording.meters), _median(recording.values)
    ratios = {kind: _ratios(typical[columns], solved[columns]) for kind, columns in kinds.items()}
    corrections = {kind: _scale_corrections(*kind, grid.base_mva) for kind in kinds}
    found: dict[tuple[str, str], _Mistake] = {}
    for kind, ratio in ratios.items():
        if kind[0] in ("v", "ia") or len(ratio) < 2:
            continue
        for correction in corrections[kind]:
            if np.mean(_is_usual(correction.factor * ratio) & ~_is_usual(ratio)) >= 0.8:
                presumed = _is_implausible(kind, float(correction.factor))
                found[kind] = _Mistake(kinds[kind], correction, presumed)

    # Reactive flows stray from the solved case, so their size or the others' unit must tell.
    units = {each.correction.factor for kind, each in found.items() if kind[0] in ("p", "q")} - {-1}
    for kind in [kind for kind in kinds if kind[0] in ("p", "q") and kind not in found]:
        size = np.median(np.abs(ratios[kind])) if len(ratios[kind]) > 1 else 1
        scales = [correction for correction in corrections[kind] if correction.factor > 0]
        ranks = [(s.factor not in units, abs(np.log(s.factor * size + 1e-30))) for s in scales]
        nearest = scales[ranks.index(min(ranks))]
        is_nearer = (nearest.factor * size**2 < 1) == (nearest.factor > 1)
        if is_nearer and (nearest.factor in units or not _is_usual(size)):
            found[kind] = _Mistake(kinds[kind], nearest, presumed=False)
        may_have_shunts = kind[1] == "bus" and kind not in found
        if may_have_shunts and (
            shunts := _with_shunts(grid, recording, kind[0], kinds[kind], normalised)
        ):
            found[kind] = shunts
    if (angles := ("va", "bus")) in kinds and angles not in found:
        return [*found.values(), *_lone_angles(kinds[angles], typical, solved, normalised)]
    return list(found.values())


def _lone_angles(
    columns: np.ndarray, typical: np.ndarray, solved: np.ndarray, normalised: np.ndarray
) -> list[_Mistake]:
    """One precise angle in radians can turn the whole fit, so that the other angles look wrong."""
    if np.mean(_median(np.abs(normalised[:, columns])) > 3) < 0.25:
        return []
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = typical[columns] / solved[columns]
    _, radians = _scale_corrections("va", "bus", 1)
    odd = columns[_is_usual(radians.factor * ratio) & ~_is_usual(ratio)]
    return [_Mistake(odd, radians, presumed=False)] if len(odd) else []


def _ratios(typical: np.ndarray, solved: np.ndarray) -> np.ndarray:
    """Of those meters that read enough in the solved case to tell."""
    size = np.abs(solved[known := np.isfinite(solved + typical)])
    telling = np.flatnonzero(known)[size * len(size) > 0.1 * size.sum()]
    return typical[telling] / solved[telling]


def _is_usual(ratio: np.ndarray | float) -> np.ndarray:
    return np.logical_and(ratio > 1 / _LOAD_RANGE, ratio < _LOAD_RANGE)


def _is_implausible(kind: tuple[str, str], factor: float) -> bool:
    """Flows do turn round, and on a small base per unit looks like a light load."""
    if factor < 0:
        return kind in _ONE_WAY
    return kind[0] not in ("p", "q") or not _LIGHTEST_LOAD < 1 / factor < 1


def _with_shunts(
    grid: Grid, recording: Recording, quantity: str, columns: np.ndarray, normalised: np.ndarray
) -> _Mistake | None:
    """If the residuals at buses with shunts have these shunts' sign, by a one-sided 3 σ test."""
    correction = _shunt_correction(grid, recording.meters.iloc[columns], quantity)
    offset = np.asarray(correction.offset)
    matters = np.abs(offset) > 2 * _median(recording.std[:, columns])
    columns, offset = columns[matters], offset[matters]
    sign = -np.sign(offset * recording.meters["scale"].to_numpy()[columns])
    statistic = np.nansum(np.clip(_median(normalised[:, columns]), -10, 10) * sign)
    if statistic <= 3 * np.sqrt(len(columns)):
        return None
    return _Mistake(columns, correction._replace(offset=offset), presumed=False)


def _mistakes_of_meters(
    grid: Grid,
    recording: Recording,
    solved: Float[np.ndarray, " meters"],
    expected: Float[np.ndarray, "frames meters"],
    rejected: Bool[np.ndarray, "frames meters"],
) -> list[_Mistake]:
    """Single meters that a correction brings to what a robust fit expected of them."""
    read, found = np.isfinite(recording.values), []
    mostly_rejected = 2 * np.sum(rejected & read, axis=0) > read.sum(axis=0)
    for (quantity, place), columns in _kinds_of(recording.meters).items():
        # A voltage is never far from the solved case, wherever the fit was drawn to.
        columns = columns if quantity == "v" else columns[mostly_rejected[columns]]
        if not len(columns):
            continue
        fitted = expected[:, columns]
        fitted = np.where((quantity == "v") | np.isnan(fitted), solved[columns], fitted)
        corrections = _corrections_of(grid, recording.meters.iloc[columns], quantity, place)
        value, std = recording.values[:, columns], recording.std[:, columns]
        best, fit = _best_corrections(corrections, value, std, fitted, wraps=quantity == "ia")
        for number in np.unique(best[fit]):
            some, (cause, *parts) = fit & (best == number), corrections[number]
            factor, offset = (np.broadcast_to(part, len(columns))[some] for part in parts)
            found.append(_Mistake(columns[some], _Correction(cause, factor, offset)))
    return found


def _best_corrections(
    corrections: list[_Correction],
    value: np.ndarray,
    std: np.ndarray,
    fitted: np.ndarray,
    wraps: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """Each meter's best correction, and whether that explains its readings."""

    def miss(values: np.ndarray) -> np.ndarray:
        error = values - fitted
        return _median(np.abs(error - whole_turns(error) if wraps else error))

    size, as_given = _median(np.where(np.isnan(value), np.nan, np.abs(fitted))), miss(value)
    noise, misses, fits = _median(std), [], []
    for correction in corrections:
        misses.append(
            np.nan_to_num(miss(correction.factor * value + correction.offset), nan=np.inf)
        )
        # A true value near zero fits any reading once that is scaled down.
        stands_out = (size > 2 * noise * np.minimum(np.abs(correction.factor), 1)) & (
            misses[-1] < 0.3 * size
        )
        fits.append((stands_out | np.any(correction.offset)) & (misses[-1] < 0.3 * as_given))
    best = np.argmin(misses, axis=0)
    return best, np.take_along_axis(np.array(fits), best[None], axis=0)[0]


def _median(table: np.ndarray) -> np.ndarray:
    """Of each column's numbers, or NaN if it has none. NumPy's own is slow on many columns."""
    count = np.sum(~np.isnan(table), axis=0)
    middle = np.stack([np.maximum(count - 1, 0) // 2, count // 2])
    return np.take_along_axis(np.sort(table, axis=0), middle, axis=0).mean(axis=0)


def _large_shares(
    recording: Recording, rejected: Bool[np.ndarray, "frames meters"]
) -> list[Finding]:
    """Warnings for the recording, and for each kind of meter, if much of it was rejected."""
    read, refused = np.isfinite(recording.values).sum(axis=0), rejected.sum(axis=0)
    groups = [("all", np.arange(len(read)), _LARGE_SHARE)] + [
        (f"the {place} {quantity}", columns, _LARGE_SHARE_OF_A_KIND)
        for (quantity, place), columns in _kinds_of(recording.meters).items()
    ]
    messages = []
    for kind, columns, most in groups:
        if refused[columns].sum() > max(most * read[columns].sum(), 1):
            worst = columns[np.argsort(-refused[columns])]
            named = meters_in(recording.meters.iloc[worst[refused[worst] > 0]])
            text = Phrase(
                f"{recording.source}: {refused[columns].sum() / read[columns].sum():.0%} of {kind} "
                "readings were rejected, most at ",
                mentioned(named, 4),
                "; check their signs, units and std_dev, and the network's switches and taps",
            )
            messages.append(Finding(text, "many_rejected", meters=named))
    # Where most kinds are at fault, none is worth singling out.
    return messages[:1] if len(messages) > 3 else messages


def _kinds_of(meters: pd.DataFrame) -> dict[tuple[str, str], np.ndarray]:
    """The meters of each quantity at a `bus`, at a `branch`, or at each type of appliance."""
    types = meters["element_type"]
    place = types.where(types.isin(("bus", *APPLIANCE_TYPES)), "branch")
    return meters.groupby([meters["measurement_type"], place]).indices


def _scale_corrections(quantity: str, place: str, base_mva: float) -> list[_Correction]:
    """Those that are the same for every meter of a kind."""
    corrections = [_unit(*unit) for unit in _UNITS[quantity]]
    if quantity in ("p", "q") and not 1 / _LEAST_DISTINCT_BASE < base_mva < _LEAST_DISTINCT_BASE:
        wanted = "MW" if quantity == "p" else "Mvar"
        cause = _unit(base_mva, "per unit", wanted).cause
        corrections.append(_Correction(f"{cause}; give them the unit pu", base_mva))
    if quantity in ("v", "i"):
        return corrections
    if quantity in ("va", "ia"):
        rule = "an angle must be negative where it lags the slack"
    elif place == "branch":
        rule = "branch power must be positive into the branch"
    else:
        sense = "consumption" if direction(place) < 0 else "generation"
        rule = f"{place} power must be positive for {sense}"
    return [_Correction(f"the sign flipped: {rule}", -1.0), *corrections]


def _corrections_of(
    grid: Grid, meters: pd.DataFrame, quantity: str, place: str
) -> list[_Correction]:
    """All that these meters of one kind may have. NaN marks a meter that cannot have one."""
    corrections, wiring = _scale_corrections(quantity, place, grid.base_mva), wiring_of(grid)
    node = wiring.sites.node[wiring.places_of(meters)]
    if quantity == "v":
        kv = grid.buses.groupby("node")["base_kv"].first().reindex(node).to_numpy()
        kv = np.where(kv > 0, kv, np.nan)
        return [_unit(1 / kv, "kV", "p.u."), _unit(1e-3 / kv, "V", "p.u."), *corrections]
    if quantity in ("p", "q") and place == "bus":
        return [*corrections, _shunt_correction(grid, meters, quantity)]
    if quantity == "ia":
        return [
            *corrections,
            _Correction("the current reversed: its angle is 180° out", offset=np.pi),
        ]
    return corrections


def _shunt_correction(grid: Grid, meters: pd.DataFrame, quantity: str) -> _Correction:
    """For meters of power at buses."""
    shunt = np.zeros(len(grid.buses), complex)
    host = grid.buses.index.get_indexer(grid.appliances["bus"])
    np.add.at(shunt, host, grid.appliances["admittance"].to_numpy(complex))
    drawn = (shunt.conj() * np.abs(grid.voltage[grid.buses["node"]]) ** 2)[meters["row"]]
    offset = drawn.real if quantity == "p" else drawn.imag
    return _Correction(_SHUNT, offset=np.where(offset != 0, offset, np.nan))


def _unit(factor: np.ndarray | float, given: str, wanted: str) -> _Correction:
    return _Correction(
        f"another unit: the values look like {given}, where {wanted} is expected", factor
    )
