"""Random numbers that are a pure function of (seed, sample, island, purpose).

There is no generator state to share or to skip ahead: a number is a hash of its address, by SplitMix64's
mixing function. So thousands of islands draw in one array operation, and each gets the same numbers
whichever worker, task or restart computes it.
"""

import zlib
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import ndtri

from ubdask.arrays import Floats

Bits = NDArray[np.uint64]

# 2^64 over the golden ratio, which is SplitMix64's increment.
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
# No uniform is smaller, so no event rarer than this can be drawn.
RESOLUTION = 2.0**-53


def _mix(bits: Bits) -> Bits:
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


def _spread(labels: ArrayLike) -> Bits:
    return _mix((np.atleast_1d(np.asarray(labels, dtype=np.uint64)) + np.uint64(1)) * _GOLDEN)


def to_uniform(bits: Bits) -> Floats:
    """Strictly between 0 and 1."""
    return np.multiply(((bits >> np.uint64(11)) | np.uint64(1)).view(np.int64), RESOLUTION)


@dataclass(frozen=True)
class Streams:
    """Independent streams, one per key. Asking twice gives the same numbers: `fork` for new ones."""

    keys: Bits

    @classmethod
    def from_seed(cls, seed: int) -> "Streams":
        return cls(_spread(seed))

    def __len__(self) -> int:
        return len(self.keys)

    def __getitem__(self, which: slice | NDArray) -> "Streams":
        return Streams(self.keys[which])

    def fork(self, *labels: str | int) -> "Streams":
        """New streams for a purpose, one for each of these."""
        streams = self
        for label in labels:
            streams = streams.split([zlib.crc32(label.encode()) + 2**62 if isinstance(label, str) else label])
        return streams

    def split(self, indices: ArrayLike) -> "Streams":
        """A new stream for every pair of a stream and an index, with the index running fastest."""
        return Streams(_mix(self.keys[:, None] + _spread(indices)).ravel())

    def bits(self, rows: int, columns: int) -> Bits:
        """Shape (rows, streams, columns)."""
        counters = _mix(_spread(np.arange(rows * columns))).reshape(rows, 1, columns)
        return _mix(self.keys[:, None] ^ counters)

    def uniform(self, rows: int = 1, columns: int = 1) -> Floats:
        return to_uniform(self.bits(rows, columns))

    def normal(self, rows: int = 1, columns: int = 1) -> Floats:
        return ndtri(self.uniform(rows, columns))
