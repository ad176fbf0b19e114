"""The errors that ubdask reports as one message, without a traceback of its own."""


class UbdaskError(Exception):
    """A run cannot go on; the message names the cause."""


class InputError(UbdaskError, ValueError):
    """The problem, its data or an argument is wrong."""


class SolverError(UbdaskError):
    """The user's model raised, crashed or gave something other than finite numbers."""


class StoreError(UbdaskError):
    """A store is damaged, too new, or cannot be written."""


class ClusterError(UbdaskError):
    """The cluster was lost while a run needed it."""
