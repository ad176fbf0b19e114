"""How problems, results and runs show themselves in a notebook.

These classes sit below the dashboard and are drawn by it, so they import it only when they are shown.
"""

from types import ModuleType
from typing import Any


def _notebook() -> ModuleType:
    from ubdask.dashboard import notebook

    return notebook


class ProblemDisplay:
    def _repr_html_(self) -> str:
        return _notebook().problem_card(self)


class ResultDisplay:
    def _repr_html_(self: Any) -> str:
        return _notebook().run_card({"status": self.to_dict()}, in_full=True)


class RunDisplay:
    store: str

    def plot(self) -> object:
        """The run's panels, for a notebook to show. They follow the run until it ends, and leave the kernel free."""
        return _notebook().RunView(self.store, panels=True)

    def _repr_html_(self) -> str:
        return _notebook().RunView(self.store, panels=False)._repr_html_()

    def _ipython_display_(self) -> None:
        _notebook().RunView(self.store, panels=False)._ipython_display_()
