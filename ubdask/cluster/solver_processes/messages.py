"""What a host and its parent say to each other: pickled tuples of a kind and its arguments."""

import pickle
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ubdask.cluster.work import Keeping, Outcome

# To the host: a task, or the answer to a question. From it: an outcome, or a question: one of these, or of `work`.
RUN, ANSWER, DONE = "run", "answer", "done"
PROBLEM, THREADS, SHARE = "problem", "threads", "share"
# The first that a solver process says. Whatever comes before it was printed as Python started.
GREETING = b"\0ubdask is listening\n"


class Task(NamedTuple):
    """`work` is a pickled function and its arguments. Outcomes' values are pickled too, so that a worker needs none
    of the model's libraries. A task that has crashed or overrun is run again `careful`ly, to find out where.
    """

    serialised_name: str
    label: str
    work: bytes
    inputs: tuple[Outcome, ...] = ()
    spreads: bool = False
    keeping: Keeping | None = None
    careful: bool = False
    suspects: NDArray[np.float32] | None = None
    singly: bool = False


def opened(outcome: Outcome) -> Outcome:
    return outcome if outcome.error else outcome._replace(value=pickle.loads(outcome.value))


def send(stream: IO[bytes], *message: Any) -> None:
    stream.write(pickle.dumps(message, pickle.HIGHEST_PROTOCOL))
    stream.flush()
