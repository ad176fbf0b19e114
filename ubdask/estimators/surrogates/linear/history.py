"""What the linearising learner has asked for and why, and the fit to those solves."""

from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import NamedTuple, Self

import numpy as np

from ubdask.arrays import Flags, Floats, Integers
from ubdask.estimators.archive import Solves
from ubdask.estimators.coordinates import Coordinates
from ubdask.estimators.surrogates.linear.data_space import DataSpace
from ubdask.estimators.surrogates.linear.linearisation import Linearisation
from ubdask.estimators.surrogates.linear.link import Link
from ubdask.estimators.surrogates.linear.regression import Design, Regression, spectrum
from ubdask.problem.density.target import Target

# A regression needs the first to have any residuals, and takes some seconds for the second.
FEWEST_SOLVES, MOST_SOLVES = 8, 3000
# Residuals come from the last few rounds, but not from the first two, which are far from the posterior. Each of those
# counts for a tenth of the next.
_RECENT_ROUNDS, _EARLY_ROUNDS, _EARLY_TRUST = 4, 2, 0.1
# A covariance needs so many residuals for each of its components.
_RESIDUALS_EACH = 3
# Relevance is judged on the components that vary by at least this share of the noise.
_NOTABLE_SPREAD = 0.3
# In sds of the noise: a power of an output is nearly linear over the noise of a datum this far from 0.
_CLEAR_OF_ZERO = 8.0
# The changes between levels are taken to shrink by no less and no more than this.
_LEAST_RATIO, _MOST_RATIO = 0.1, 0.7


class Role(IntEnum):
    """Only draws are independent, so only they are regressed on."""

    DRAW = 0
    MIRROR = 1  # of a draw from the prior, to test for folds
    FINER = 2  # a draw again, on a finer level
    REALISATION = 3


@dataclass(frozen=True)
class History:
    """An entry for each solve: its digest, its role, its round, and the entry that it is a `twin` of.

    A draw has the `log_ratio` of its density to the prior's. Those are `used` that were in at the last step, so that
    one which ends late changes no answer until the next.
    """

    digests: Floats = field(default_factory=lambda: np.zeros(0))
    roles: Floats = field(default_factory=lambda: np.zeros(0))
    rounds: Floats = field(default_factory=lambda: np.zeros(0))
    twins: Floats = field(default_factory=lambda: np.zeros(0))
    log_ratios: Floats = field(default_factory=lambda: np.zeros(0))
    used: Floats = field(default_factory=lambda: np.zeros(0))

    def adding(
        self, solves: Solves, role: Role, number: int, twins: Integers | int = -1, log_ratios: Floats | float = np.nan
    ) -> Self:
        new = (solves.digests(), role, number, twins, log_ratios, 0.0)
        return type(self)(
            *(np.append(old, np.zeros(solves.size) + own) for old, own in zip(vars(self).values(), new, strict=True))
        )

    def using(self, solved: Solves, level: int, number: int) -> Self:
        """Solves that it did not ask for, which were reused or were samples, count as draws of this round."""
        digests = solved.digests()
        strangers = np.flatnonzero(~np.isin(digests, self.digests) & (solved.level == level))
        known = self.adding(solved.select(strangers[np.argsort(digests[strangers])][:MOST_SOLVES]), Role.DRAW, number)
        return replace(known, used=np.isin(known.digests, digests).astype(float))


class Record:
    """A history with its solves. Entries are `solved` if they are used and did not fail."""

    def __init__(self, history: History, solves: Solves):
        self.history, self._solves = history, solves
        rows = {digest: row for row, digest in enumerate(solves.digests().tolist())}
        self._rows = np.array([rows.get(digest, -1) for digest in history.digests.tolist()], dtype=np.int64)
        self.ended = (history.used > 0) & (self._rows >= 0)
        self.solved = self.ended & np.append(solves.succeeded, False)[self._rows]

    def entries(self, role: Role) -> Integers:
        return np.flatnonzero(self.solved & (self.history.roles == role))

    def with_twins(self, role: Role) -> tuple[Integers, Integers]:
        entries = self.entries(role)
        twins = self.history.twins[entries].astype(np.int64)
        return entries[self.solved[twins]], twins[self.solved[twins]]

    def outputs(self, entries: Integers) -> Floats:
        return self._solves.outputs[self._rows[entries]]

    def inputs(self, entries: Integers) -> list[Floats]:
        """Not copied, since they may be most of the memory."""
        return [self._solves.inputs[row] for row in self._rows[entries]]

    def levels(self, entries: Integers) -> Integers:
        return self._solves.level[self._rows[entries]]


class Meshes(NamedTuple):
    """Rows of the linked outputs' change from the first level to the `top` one, and a guess at that `beyond` it.

    It is `unseen` if there are finer levels, and none has been solved.
    """

    changes: Floats
    beyond: Floats
    top: int
    unseen: bool


def _meshes(target: Target, record: Record, link: Link, first: int) -> Meshes:
    """A finer solve's twin is the same point on the level below."""
    entries, twins = record.with_twins(Role.FINER)
    levels, steps = record.levels(entries), link(record.outputs(entries)) - link(record.outputs(twins))
    by_level = [steps[levels == level] for level in np.unique(levels)]
    nothing, top = np.zeros((1, len(link.signs))), first + len(by_level)
    if not by_level:
        return Meshes(nothing, nothing[0], top, target.problem.max_level != first)
    changes = sum(own[np.arange(len(by_level[0])) % len(own)] for own in by_level)
    spread = link(record.outputs(record.entries(Role.DRAW))).std(axis=0) + 1e-100
    sizes = [np.linalg.norm(own.mean(axis=0) / spread) + 1e-300 for own in by_level]
    ratio = np.clip(sizes[-1] / sizes[-2], _LEAST_RATIO, _MOST_RATIO) if len(sizes) > 1 else 0.5
    remaining = np.inf if target.problem.max_level is None else target.problem.max_level - top
    beyond = by_level[-1].mean(axis=0) * ratio * (1 - ratio**remaining) / (1 - ratio)
    return Meshes(nothing + changes, beyond, top, False)


class Fit(NamedTuple):
    """The regression is on these `entries`. The residuals are from these `rounds`, and include the meshes' changes."""

    linear: Linearisation
    entries: Integers
    rounds: Floats
    meshes: Meshes


def _notable(space: DataSpace, values: Floats) -> Floats:
    components = space.components(values - values.mean(axis=0))
    return components[:, : max(int((components.std(axis=0) > _NOTABLE_SPREAD).sum()), 1)]


def _chosen_link(target: Target, space: DataSpace, design: Design, outputs: Floats, recent: Flags) -> Link:
    """A power would bend the likelihood of a datum near 0. A forecast is judged by what the data leave of it too."""

    def left_out(values: Floats) -> Floats:
        return design.left_out(values)[recent]

    is_clear = space.counted.copy()
    is_clear[space.counted] = np.abs(target.problem.data[space.counted]) > _CLEAR_OF_ZERO * space.units
    link = space.link.choosing(outputs, is_clear, left_out, recent)
    seen = left_out(DataSpace.of(target, link, link(outputs), len(space.axes)).components(link(outputs)))
    seen = spectrum(seen - seen.mean(axis=0))[0]
    return link.choosing(outputs, ~space.counted, lambda own: (rest := left_out(own)) - seen @ (seen.T @ rest), recent)


def fit_to(target: Target, record: Record, coordinates: Coordinates, first: int) -> Fit | None:
    """None if too few solves have succeeded, or they show no dependence of the data on the unknowns."""
    entries = record.entries(Role.DRAW)[-MOST_SOLVES:]
    if len(entries) < FEWEST_SOLVES:
        return None
    rounds, outputs = record.history.rounds[entries], record.outputs(entries)
    # A round that a budget cut short is too small to stand alone.
    settled = min(max(min(rounds.max(), _EARLY_ROUNDS), rounds.max() + 1 - _RECENT_ROUNDS), rounds[-FEWEST_SOLVES])
    recent = rounds >= settled
    trust = np.where(recent, 1.0, _EARLY_TRUST ** np.maximum(min(settled, _EARLY_ROUNDS) - rounds, 1))
    most, groups = int(recent.sum()) // _RESIDUALS_EACH, list(target.problem.unknown_groups.values())
    space = DataSpace.of(target, Link.none(outputs.shape[1]), outputs, most)
    if not len(space.axes):
        return None
    design = Design.of(coordinates, record.inputs(entries), trust, _notable(space, outputs), groups)
    link = _chosen_link(target, space, design, outputs, recent)
    space = DataSpace.of(target, link, values := link(outputs), most)
    regression = Regression.of(design, values, space.components(values - values.mean(axis=0)))
    meshes = _meshes(target, record, link, first)
    residuals = regression.left_out[recent] + meshes.beyond
    residuals += meshes.changes[np.arange(len(residuals)) % len(meshes.changes)]
    return Fit(Linearisation.of(target, regression, space, residuals), entries, rounds[recent], meshes)
