"""Builders of level samplers, which couple the levels correctly.

`sde` simulates a stochastic differential equation on finer and finer grids. It takes `jumps`, and the running
functionals `mean`, `minimum`, `maximum` and `survival`. `nested` estimates a function of a conditional expectation from
more and more inner samples. `quasi` gives the first levels of an SDE's problem blocks of Sobol points.

A stored run knows its sampler by its draws. So the counter at which a builder finds each random number is fixed, and so
is the order of its floating-point operations.
"""

from ._functionals import maximum, mean, minimum, survival
from ._jumps import jumps
from ._nested_builder import nested
from ._quasi import quasi
from ._sde_builder import sde

__all__ = ["jumps", "maximum", "mean", "minimum", "nested", "quasi", "sde", "survival"]
