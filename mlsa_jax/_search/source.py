"""All that the search asks of the engine. A stand-in written in NumPy serves as well."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np

Report = Callable[[np.ndarray, Any, bool], None]
"""report(each level's draws so far, any moments of them, whether compiling is next), now and then."""


class Source(Protocol):
    """A step number n and a count for each level name a set of draws. The same names give the same random numbers."""

    stream: np.ndarray  # of keys, from which all of them come
    size: int  # of f
    dtype: np.dtype  # that draws are made in
    domain: Any  # a `Projection`
    costs: np.ndarray  # of one draw of every level that may be used
    points: np.ndarray  # that such a draw averages
    operations: float  # roughly, in a draw of level 1
    has_covariances: bool
    calls_back: bool  # whether draws run code on the host, which may not be pure
    shares_code: bool  # whether a deeper level compiles nothing more

    def sample(self, x: np.ndarray, count: np.ndarray, n: int, report: Report) -> list[np.ndarray]:
        """For each level, a table of f's draws at x."""

    def losses(self, x: np.ndarray, count: np.ndarray, n: int, report: Report) -> list[np.ndarray]:
        """The same of the loss, if f is minus its gradient."""

    def moments(self, x: np.ndarray, count: np.ndarray, n: int, gain: Any, start: Any, report: Report) -> Any:
        """By level, the `count`, `mean`, and centred sums `square` and `fourth` of the draws times any `gain`.

        Given reported moments as `start`, it goes on from them. It may stop at the first draw that is not finite.
        """

    def fine_moments(self, x: np.ndarray, count: np.ndarray, n: int, gain: Any, start: Any, report: Report) -> Any:
        """The same of each level's fine half, F_k itself, for the outputs that are `testable`."""

    def changes(
        self, x: np.ndarray, ahead: np.ndarray, behind: Any, count: np.ndarray, n: int, replicates: int, report: Report
    ) -> np.ndarray:
        """Means of F(ahead[j]) - F(behind[j]), or with no `behind` of slopes along ahead[j], by replicate, level and j.

        Each replicate takes the next `count` draws of step n.
        """

    def is_smooth(self, x: np.ndarray, scale: np.ndarray) -> bool:
        """Whether those slopes, which come from autodiff, seem right within `scale` of x."""

    def has_halves(self, level: int) -> bool:
        """Whether the sampler gives F_level itself, and not only its difference from the level before."""

    def testable(self, level: int) -> np.ndarray:
        """For each output, whether this level gives its halves, and no builder vouches that they are consistent."""

    def jump_probability(self, x: np.ndarray) -> float:
        """The probability that a draw of level 1 at x has one of a builder's jumps, or 1 if there are none."""

    def starting_at(self, first: int) -> "Source":
        """The same f, with F_first as its level 1."""

    def deepest_within(self, level: int, known: int, operations: float) -> int:
        """The deepest level from `known` up to `level` whose draws take at most so many operations."""

    def prepare(self, levels: Sequence[int], rows: int = 0, differences: bool = False) -> None:
        """A hint that these levels are wanted soon, or their changes along so many rows."""
