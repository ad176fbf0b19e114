"""What a run has done since its last commit, and the commit itself. Works without a store too."""

import contextlib
import time
from collections import defaultdict
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ubdask.arrays import Json
from ubdask.errors import StoreError
from ubdask.estimators.draws import WeightedDraws
from ubdask.estimators.draws.outline import outline_draws
from ubdask.problem.calls.ledger import Ledger
from ubdask.runs.snapshot import make_snapshot
from ubdask.store.reader import StoreReader, draws_of, rows_kept
from ubdask.store.writer import StoreWriter

_COMMIT_SECONDS, _LONGEST_PAUSE_SECONDS = 1.0, 15.0
_MOST_WAITING_ROWS = 2**18
_SOLVING_PER_COMMIT = 4
_GROWTH_PER_EXAMPLE = 8
# About what it takes to write a chunk.
_QUICK_SECONDS = 0.002


class Journal:
    def __init__(
        self,
        description: Json,
        progress: Json,
        reader: StoreReader | None = None,
        writer: StoreWriter | None = None,
    ):
        self.description, self.progress, self.writer = description, progress, writer
        self.store = writer.place.url if writer else None
        self.slow_tasks: Callable[[], list[str]] = list
        self._reader = reader
        self._rows: dict[str, list[dict[str, NDArray]]] = defaultdict(list)
        self._documents: dict[str, Json] = {}
        self._unsaved_draws: WeightedDraws | None = None
        self._waiting_rows, self._last_commit_seconds, self._unsaved_seconds = 0, 0.0, 0.0
        self._has_fingerprint = bool(writer and reader and "fingerprint" in reader.record["documents"])
        self._solve_rows = sum(piece["rows"] for piece in reader.record["tables"].get("solves", [])) if reader else 0
        self._solves_at_example: dict[int, int] = {}
        self._outline = outline_draws(self.earlier_document(progress.get("picture") or ""))
        self._began = time.monotonic() - progress["seconds"]
        self._next_commit = time.monotonic() + _COMMIT_SECONDS

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._began

    def earlier_document(self, name: str) -> Json | None:
        return self._reader.document(name) if self._reader else None

    def earlier_table(self, name: str) -> dict[str, NDArray]:
        return self._reader.table(name) if self._reader and name in self._reader.record["tables"] else {}

    def solves_before(self, event: str) -> int:
        """How many of the earlier table's were made before the run's last "failure", "budget" or pilot's "step"."""
        pieces = self._reader.record["tables"].get("solves", []) if self._reader else []
        return rows_kept(pieces, self.progress.get(f"solves_before_{event}", 0))

    def mark_step(self) -> None:
        self.progress["solves_before_step"] = self._solve_rows

    def time_solves(self, seconds_by_level: Json) -> None:
        seconds = self.progress["solve_seconds"] = self.progress.get("solve_seconds", {}) | seconds_by_level
        if self.writer and seconds:
            self.writer.quick_solves = max(seconds.values()) < _QUICK_SECONDS

    def note(self, warning: str) -> None:
        if warning not in self.progress["notes"]:
            self.progress["notes"] = [*self.progress["notes"], warning]

    def add_solves(self, columns: dict[str, NDArray], seconds: float) -> None:
        """They are committed at once, unless a commit would take a good part of the time that they did."""
        self.add_rows("solves", **columns)
        self._unsaved_seconds += seconds
        self._solve_rows += len(columns["level"])

    def add_examples(self, ledger: Ledger) -> None:
        """A solve of each level, for a resume to repeat. Later ones lie nearer the posterior, and so tell more.

        Before the fingerprint nothing is stored that rests on them, and the solver may still change.
        """
        for level, solve in ledger.examples.items() if self._has_fingerprint else ():
            if ledger.solves[level] >= _GROWTH_PER_EXAMPLE * self._solves_at_example.get(level, 0):
                self._solves_at_example[level] = ledger.solves[level]
                inputs, outputs = (np.frombuffer(raw)[None] for raw in solve)
                self.add_rows("examples", level=[level], inputs=inputs, outputs=outputs)

    def add_document(self, name: str, content: Json) -> None:
        if self.writer:
            self._documents[name] = content
            self._has_fingerprint |= name == "fingerprint"

    def add_posterior(self, posterior: Json | None) -> None:
        if posterior is not None:
            # A committed document is never rewritten, so each posterior sample has a new name.
            number = int(self.progress.get("picture", "picture--1").removeprefix("picture-")) + 1
            self.progress["picture"], self._outline = f"picture-{number}", outline_draws(posterior)
            document = dict(posterior)
            self._unsaved_draws = draws = document.pop("weighted")
            self.add_document(self.progress["picture"], document | {"outputs_from": draws.source})
            if not posterior.get("is_rough"):  # each round replaces those, so they are saved only if a run ends on them
                self.save_draws()

    def save_draws(self) -> None:
        if self._unsaved_draws:
            self.add_rows(draws_of(self.progress["picture"]), **self._unsaved_draws.columns)
            self._unsaved_draws = None

    def add_rows(self, table: str, **columns: ArrayLike) -> None:
        if self.writer:
            self._rows[table].append({name: np.array(values) for name, values in columns.items()})
            self._waiting_rows += len(next(iter(self._rows[table][-1].values())))

    @property
    def commit_is_due(self) -> bool:
        due = time.monotonic() > self._next_commit or self._waiting_rows > _MOST_WAITING_ROWS
        due |= self._unsaved_seconds > _SOLVING_PER_COMMIT * self._last_commit_seconds
        return self.writer is not None and (due or bool(self._documents))

    def update(self, **changes: object) -> None:
        self.progress = {**self.progress, **changes, "seconds": self.seconds, "updated": time.time()}
        self.progress["slow"] = self.slow_tasks() if self.progress["state"] == "running" else []

    def commit(self) -> None:
        if self.writer is None:
            return
        started = time.monotonic()
        rows = {
            table: {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
            for table, parts in self._rows.items()
        }
        self.writer.commit(self.progress, rows, self._documents)
        self._rows.clear()
        self._documents, self._waiting_rows, self._unsaved_seconds = {}, 0, 0.0
        # Commits take at most a tenth of the driver's time, and less as the run ages. One slow commit is ignored.
        seconds = time.monotonic() - started
        usual, self._last_commit_seconds = min(seconds, self._last_commit_seconds), seconds
        pause = min(max(self.seconds / 5, 10 * usual), 50 * usual)
        self._next_commit = time.monotonic() + min(max(pause, _COMMIT_SECONDS), _LONGEST_PAUSE_SECONDS)

    def commit_end_only(self) -> None:
        """For a store that takes no more rows. If even this fails, the missing lease tells readers."""
        if self.writer:
            with contextlib.suppress(StoreError):
                self.writer.commit_end(**{key: self.progress[key] for key in ("state", "error", "error_kind")})

    def snapshot(self) -> Json:
        return make_snapshot(self.description, self.progress, self.store, self._outline)
