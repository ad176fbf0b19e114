"""`Run`: the handle that users hold, which can also show itself in a notebook."""

from ubdask.dashboard.notebook import RunView
from ubdask.runs.handle import StoredRun


class Run(StoredRun):
    """Get one from `submit` or `open_run`. Reading never runs or unpickles anything in the store."""

    def plot(self) -> object:
        """The run's panels, for a notebook to show. They follow the run until it ends, and leave the kernel free."""
        return RunView(self.store, panels=True)

    def _repr_html_(self) -> str:
        return RunView(self.store, panels=False)._repr_html_()

    def _ipython_display_(self) -> None:
        RunView(self.store, panels=False)._ipython_display_()
