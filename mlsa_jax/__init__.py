"""Multilevel stochastic approximation: roots of expectations that can only be simulated approximately."""

from . import levels, models, plot
from ._problem.domains import Ball, Box, Polytope, Simplex
from ._problem.problem import Coupled, Problem
from ._problem.status import MLSAWarning, Status
from ._runs.session import last_interrupted
from ._schemes.methods import PolyakRuppert, RobbinsMonro
from ._schemes.plan import plan
from ._schemes.schedules import power
from ._solvers.calibrate import calibrate
from ._solvers.derivatives import Implicit, Unrolled
from ._solvers.diagnose import diagnose
from ._solvers.estimate import estimate, estimator
from ._solvers.joint import joint
from ._solvers.manual import init, step
from ._solvers.sensitivity import sensitivity
from ._solvers.solution import Solution
from ._solvers.solve import minimize, solve
from ._solvers.tune import tune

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
