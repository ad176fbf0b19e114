"""A handle on a run through its store, from any process that can read that."""

import os
import time
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from ubdask import errors
from ubdask.arrays import Json
from ubdask.runs.result import Result
from ubdask.runs.snapshot import make_status, may_go_on, stored_progress, stored_snapshot
from ubdask.store.files import Place
from ubdask.store.reader import StoreReader, rows_kept
from ubdask.wording import plural

if TYPE_CHECKING:
    import xarray

_POLL_SECONDS = 0.25
CANCEL_SECONDS = 30.0
_ERRORS = {
    kind.__name__: kind for kind in (errors.InputError, errors.SolverError, errors.StoreError, errors.ClusterError)
}


class StoredRun:
    """Reading never runs or unpickles anything in the store."""

    def __init__(self, store: str | os.PathLike[str]):
        self._place = Place(store)
        self.store = self._place.url
        # The future of the run's first driver, if this process detached it.
        self._driver: Any = None
        reader = self._read()
        if not reader.has_live_writer:  # which has them in memory, and must remain easy to cancel
            reader.check_solves()
        reader.check_complete()

    def _read(self) -> StoreReader:
        return StoreReader(self._place)

    def status(self) -> Result:
        """Where the run stands now."""
        return self._status(self._read())

    def _status(self, reader: StoreReader) -> Result:
        return Result._of(make_status(reader.description, stored_progress(reader), self.store))

    def _what_is_kept(self) -> str:
        reader = self._read()
        counts = {"sample": self._status(reader).samples, "solve": rows_kept(reader.record["tables"].get("solves", []))}
        kept = [plural(count, noun) for noun, count in counts.items() if count]
        return f"The store keeps {' and '.join(kept) or 'no samples or solves yet'}"

    def _snapshot(self) -> Json:
        return stored_snapshot(self._read())

    def _scheduler_lives(self) -> bool:
        if self._driver is None or self._driver.client.status != "running":
            return False
        if self._driver.status == "error" and isinstance(error := self._driver.exception(), errors.UbdaskError):
            raise error  # the driver could not even write this to the store
        return True

    def _may_go_on(self) -> bool:
        return may_go_on(self._read())

    def _follow(self, timeout: float | None = None) -> Iterator[StoreReader]:
        """The store again and again, the last time when the run has ended."""
        began = time.monotonic()
        while True:
            yield (reader := self._read())
            if not may_go_on(reader, self._scheduler_lives()):
                return
            if timeout is not None and time.monotonic() - began > timeout:
                raise TimeoutError(f"the run in {self.store} has not ended after {timeout:g} s; it goes on")
            time.sleep(_POLL_SECONDS)

    def result(self, timeout: float | None = None) -> Result:
        """Wait for the end. A failed run raises its error; a cancelled or interrupted one gives what it has.

        Parameters
        ----------
        timeout : float, optional
            Seconds after which to raise `TimeoutError`. The run goes on.

        Returns
        -------
        Result
        """
        for reader in self._follow(timeout):
            last = reader
        result = self._status(last)
        if result.state == "failed":
            raise _ERRORS.get(last.record["progress"]["error_kind"], errors.UbdaskError)(result.error)
        return result

    def cancel(self) -> Result:
        """Stop the run and keep what it has; it can be resumed. Waits up to 30 s for it to commit."""
        try:
            for reader in self._follow(CANCEL_SECONDS):
                # Asked again if the store has changed hands. A dead detached run must not start again either.
                progress = reader.record["progress"] or {}
                waiting = progress.get("state") == "running" and progress["driver"]
                if (waiting or may_go_on(reader)) and not reader.cancel_requested:
                    reader.request_cancel()
        except TimeoutError:
            pass
        return self.status()

    def to_xarray(self) -> "xarray.Dataset":
        """The result, its samples and weighted draws, and the trace or the fit's path, as of the last commit.

        Predictions have the data's shape and coordinates, with `data_` before any name that is taken. Of over 20,000
        observations there is an even selection, along `position`.
        """
        from ubdask.runs.dataset import to_dataset  # xarray is slow to import

        reader = self._read()
        return to_dataset(reader, self._status(reader))

    def __repr__(self) -> str:
        return f"<Run {self.store}>"
