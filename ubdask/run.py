"""`Run`: the handle that users hold, which can also show itself in a notebook or a report; `compare`; `explain`."""

import os
from pathlib import Path
from typing import TYPE_CHECKING

from ubdask.arrays import Json
from ubdask.dashboard.notebook import RunView
from ubdask.errors import InputError, StoreError
from ubdask.runs.explaining import explain_result
from ubdask.runs.handle import StoredRun
from ubdask.runs.result import Result
from ubdask.runs.summary.comparison import Comparison, compare_statuses
from ubdask.runs.summary.explanation import Explanation

if TYPE_CHECKING:
    import xarray


class Run(StoredRun):
    """A stored run, as `submit` and `open_run` give it. Reading never runs or unpickles anything in the store.

    Parameters
    ----------
    store : str or path
        The run's folder or URL.
    """

    def plot(self) -> object:
        """The run's panels, for a notebook to show. They follow the run until it ends, and leave the kernel free.

        They add about 1.8 MB to the notebook. Call this again after reloading the page.
        """
        return RunView(self.store, panels=True)

    def report(self, output: str | os.PathLike[str] | None = None) -> Path:
        """Write the run as one HTML page that works offline.

        Parameters
        ----------
        output : str or path, optional
            The file, which is replaced if it exists. By default it is in the current folder, under the store's name.

        Returns
        -------
        pathlib.Path
        """
        from ubdask.dashboard.report import report_html, write_page  # Bokeh is slow to import

        try:
            explanation: Explanation | str = explain(self)
        except (InputError, StoreError) as refusal:  # the rest of the page needs no table of draws
            explanation = str(refusal)
        html = report_html(self._snapshot(), self._read().description, explanation)
        return write_page(output, self.store, html)

    def to_arviz(self) -> "xarray.DataTree":
        """The posterior draws as of the last commit, in the groups that ArviZ reads."""
        return self.status().to_arviz()

    def _repr_html_(self) -> str:
        return RunView(self.store, panels=False)._repr_html_()

    def _ipython_display_(self) -> None:
        RunView(self.store, panels=False)._ipython_display_()


def compare(*runs: Result | Run | str | os.PathLike[str]) -> Comparison:
    """Log Bayes factors between different models of the same data.

    Runs whose data differ in value or order are refused, as is a fit that has not converged. The result also has
    `log_evidence` with its `_se`, `verdicts`, `reliable` and `notes`. `theta_charge` is each fit's penalty for choosing
    θ, and `theta_method` is "laplace", "schwarz", "integrated", "given" or "none".

    Parameters
    ----------
    *runs : Result, Run, str or path
        Two or more results, runs or stores.

    Returns
    -------
    object
        It prints as a table, and has `names`, `best`, `log_bayes_factor` and `log_bayes_factor_se` among others.
    """
    given = runs[0] if len(runs) == 1 and isinstance(runs[0], list | tuple) else runs
    return compare_statuses([_status(run) for run in given])


def explain(run: Result | Run | str | os.PathLike[str]) -> Explanation:
    """What the data have taught, which of them mattered, and what is worth measuring next. It makes no solve.

    Each part has `names`, `share`, `share_se` and its `method` in words. `contraction` also has each unknown's `scale`,
    the `informed_directions`, whose variance is at least halved, the `degrees_of_freedom`, and the `confounded`
    changes, which the data hardly see. `worth` has each output's `index`, the `noise_sd` assumed, and the `best` five
    with running shares. `influence` has `index`, `shift` and `shift_se`, and the same `by_group`.

    With no quantities, up to eight unknowns stand in. A run keeps 64 MiB of draws, so at 100,000 unknowns only large
    shares stand out. Draws from a release without `explain` are refused: run the problem again.

    Parameters
    ----------
    run : Result, Run, str or path
        A result, a run or a store.

    Returns
    -------
    object
        It prints as tables, and has `contraction`, `worth`, `influence`, `variance_by_group`, `warnings` and
        `to_dict()`.

    Raises
    ------
    InputError
        If the run has only a rough answer, or too few posterior draws.
    """
    if not isinstance(run, Result | Run | str | os.PathLike):
        raise InputError(f"explain takes a result, a run or a store, not {type(run).__name__}")
    if isinstance(run, Result) and ("weighted" in (vars(run).get("_drawn") or {}) or not run.store):
        return explain_result(run)
    stored = StoredRun((run.store or "") if isinstance(run, Result | Run) else run)
    reader = stored._read()
    return explain_result(stored._status(reader), reader)


def _status(run: Result | Run | str | os.PathLike[str]) -> Json:
    if isinstance(run, Result) and (run.data_sha256 or not run.store):
        return run.to_dict()
    if not isinstance(run, Result | Run | str | os.PathLike):
        raise InputError(f"compare takes results, runs or stores, not {type(run).__name__}")
    stored = StoredRun((run.store or "") if isinstance(run, Result | Run) else run)
    reader = stored._read()
    about_data = {key: reader.description["problem"][key] for key in ("observations", "data_sha256")}
    name = {} if isinstance(run, Result | Run) else {"store": os.fspath(run)}
    status = stored._status(reader).to_dict()
    return status | ({} if status.get("data_sha256") else about_data) | name
