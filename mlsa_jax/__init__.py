"""Multilevel stochastic approximation: roots of expectations that can only be simulated approximately."""

from . import levels, models, plot
from ._api.calibrate import calibrate
from ._api.diagnose import diagnose
from ._api.estimate import estimate
from ._api.estimator import estimator
from ._api.manual import init, step
from ._api.sensitivity import sensitivity
from ._api.solve import minimize, solve
from ._api.tune import tune
from ._derivatives.choices import Implicit, Unrolled
from ._domains.sets import Ball, Box, Polytope, Simplex
from ._fitting.joint import joint
from ._problem.problem import Coupled, Problem
from ._problem.status import MLSAWarning, Status
from ._runs.driver import last_interrupted
from ._runs.solution import Solution
from ._schemes.methods import PolyakRuppert, RobbinsMonro
from ._schemes.plan import plan
from ._schemes.schedules import power

__version__ = "0.2.0"
__all__ = [
    "Ball",
    "Box",
    "Coupled",
    "Implicit",
    "MLSAWarning",
    "PolyakRuppert",
    "Polytope",
    "Problem",
    "RobbinsMonro",
    "Simplex",
    "Solution",
    "Status",
    "Unrolled",
    "calibrate",
    "diagnose",
    "estimate",
    "estimator",
    "init",
    "joint",
    "last_interrupted",
    "levels",
    "minimize",
    "models",
    "plan",
    "plot",
    "power",
    "sensitivity",
    "solve",
    "step",
    "tune",
]
