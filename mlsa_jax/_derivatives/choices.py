"""The two derivatives that a solver's `derivative=` chooses between."""

import dataclasses

from .._problem import checks


@dataclasses.dataclass(frozen=True)
class Implicit:
    """The default derivative, by the implicit function theorem: -H^-1 df/dphi, within any active constraints.

    Both factors are estimated on fresh keys, with `effort` times the run's own draws. Their error falls as the square
    root of that. Where the sampler jumps, they are differences with common random numbers.
    """

    effort: float = 0.5

    def __post_init__(self) -> None:
        checks.positive(self.effort, "effort")


@dataclasses.dataclass(frozen=True)
class Unrolled:
    """The derivative of the run itself, through its steps, for studies of the start, the step sizes and the weights."""
