"""Problems that are each hard for a search in one way, with their exact answers. All run on the NumPy stand-in."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np
from scipy.optimize import least_squares
from scipy.special import expit, ndtr, ndtri, stdtrit
from stand_in import StandIn, search

from mlsa_jax import Status

DEEP = {"levels": 30}
TWO = {"levels": 30, "normals": 2}
JUMPS = {"smooth": False}


@dataclasses.dataclass
class Hard:
    """A problem, and how a search should end. A fit's `truth` is theta, and its errors are those of `mean(theta)`."""

    goal: str
    draw: Callable
    truth: object
    tol: float
    start: object = 0.0
    traits: dict = dataclasses.field(default_factory=dict)
    settings: dict = dataclasses.field(default_factory=dict)
    status: Status = Status.OK
    mean: Callable | None = None

    def outcome(self, seed):
        calls = []
        settings = {"rarest": 1e-2} | self.settings
        source = StandIn(self.draw, seed=seed, **self.traits)
        run = search(source, self.start, self.tol, self.goal, listener=lambda *_: calls.append(0), **settings)
        error, score = self._errors(run.answer) if run.stop.status == self.status == Status.OK else (0.0, 0.0)
        return Outcome(run.stop.status, error, score, run.draws.spent, len(calls))

    def _errors(self, answer):
        if self.goal == "value":
            error = answer.at.value - self.truth
        elif self.goal == "fit":
            error = self.mean(answer.x) - self.mean(np.asarray(self.truth))
        else:
            error = answer.x - self.truth
        return rms(error) / (self.tol or math.inf), rms(error / np.sqrt(answer.squared_error + 1e-300))


@dataclasses.dataclass
class Outcome:
    status: Status
    error: float  # over the tolerance
    score: float  # over the error that the search reports
    cost: float
    calls: int  # of the engine, which take most of the time of a small run


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def value(draw, truth, tol, traits=DEEP, status=Status.OK, **settings):
    return Hard("value", lambda x, z, h: draw(z, h), truth, tol, 0.0, traits, settings, status)


def root(draw, truth, tol, start, traits=None, status=Status.OK, goal="root", **settings):
    return Hard(goal, draw, truth, tol, start, {"size": np.size(start)} | (traits or {}), settings, status)


def minimum(gradient, *arguments, **options):
    return root(lambda x, z, h: -gradient(x, z, h), *arguments, goal="minimum", **options)


def fit(mean, noise, target, near, tol, start, traits=None, **settings):
    """The draws are the mean plus `noise(x, z, h)`. SciPy finds the exact fit from a point `near` it."""
    truth = least_squares(lambda x: mean(x) - target, near, x_scale="jac", xtol=1e-15, ftol=1e-15, gtol=1e-15).x
    traits = {"size": len(target)} | (traits or {})
    draw = lambda x, z, h: mean(x) + noise(x, z, h)
    return Hard("fit", draw, truth, tol, start, traits, settings | {"target": target}, mean=mean)


def one(z):
    return z[:, :1]


def two(z):
    return z[:, 1:2]


def pareto(z, index):
    return ndtr(z) ** (-1 / index)


def euler(z, h):
    return one(z) + h**0.5 * two(z) / 2 + h


def milstein(z, h):
    return z * (1 + h) + h


def digital(z, h):
    return 1.0 * (one(z) + h**0.5 * two(z) / 4 + h / 4 > 0)


def rough(z, h):
    """Noise of size 1 that each level draws anew."""
    return np.sin(1e3 * z / h)


MEANS = {
    "Euler's rates": value(euler, 0, 0.02, TWO),
    "Milstein's rates": value(milstein, 0, 0.01),
    "no bias": value(lambda z, h: one(z) + h**0.5 * two(z), 0, 0.02, TWO),
    "a large bias": value(lambda z, h: one(z) + h**0.25 * two(z) + 4 * h, 0, 0.04, TWO),
    "a slow bias": value(lambda z, h: z * (1 + h) + h**0.5, 0, 0.02),
    "a bias of order 0.7": value(lambda z, h: z * (1 + h) + h**0.7, 0, 0.01),
    "a bias of order 2": value(lambda z, h: z * (1 + h) + 4 * h**2, 0, 0.01),
    "a bias that turns": value(lambda z, h: z * (1 + h / 9) + h - 16 * h**2 / 3, 0, 0.01),
    "a bias that slows": value(lambda z, h: z * (1 + h * h) + 8 * h**2 + h / 2, 0, 0.01),
    "a bias that wavers": value(lambda z, h: z * (1 + h) + h * (1 + np.sin(2 * np.log2(h)) / 2), 0, 0.01),
    "a bias lost in noise": value(lambda z, h: one(z) + h / 50 + 3 * h**0.25 * two(z), 0, 0.1, TWO),
    "a bias with no noise": value(lambda z, h: 0 * z + h + h**2, 0, 1e-3),
    "biases of many sizes": value(
        lambda z, h: z * (1 + h) + h ** np.r_[0.6, [2] * 7] * np.r_[1, [0.01] * 7], 0, 0.03, DEEP | {"size": 8}
    ),
    "a digital": value(digital, 0.5, 0.01, TWO),
    "a digital whose halves seldom differ": value(
        lambda z, h: 1.0 * (one(z) + h**0.5 * two(z) / 4 + h > 2.5), ndtr(-2.5), 1e-3, TWO
    ),
    "levels that are hardly finer": value(
        lambda z, h: milstein(z, h**0.25), 0, 0.03, DEEP | {"costs": 2 ** (np.arange(30) / 4)}, refinement=2**0.25
    ),
    "five levels with no law": value(
        lambda z, h: z + h**3 + (h < 0.04), 1 + 2**-15, 0.03, {"levels": 5, "bare": True}, max_level=5
    ),
    "levels that barely suffice": value(lambda z, h: z * (1 + h / 9) + h, 0, 0.03, {"levels": 6}, extrapolates=False),
    "too few levels": value(milstein, 0, 0.005, {"levels": 4}, Status.TOP_LEVEL, extrapolates=False),
    "a wild first level": value(lambda z, h: z * (1 + h + 30 * (h == 0.5)), 0, 0.02),
    "a wild level among rough ones": value(
        lambda z, h: one(z) * (1 + 50 * (h == 0.5)) + rough(two(z), h) / 2, 0, 0.05, TWO
    ),
    "rough levels": value(lambda z, h: one(z) + rough(two(z), h) / 2, 0, 0.03, TWO),
    "first levels that are all alike": value(lambda z, h: z + 0.5 * (h < 0.02), 0.5, 0.03),
    "the same, and each must be compiled": value(
        lambda z, h: z + 0.5 * (h < 0.05), 0.5, 0.03, DEEP | {"shares_code": False}
    ),
    "a shift on one deep level": value(
        lambda z, h: one(z) * (1 + 6 * h) + (h < 0.02) * (0.2 + 0.4 * two(z)), 0.2, 0.02, TWO | {"bare": True}
    ),
    "levels that only begin to vary": value(
        lambda z, h: np.maximum(z / np.sqrt(1 + 125 * h) - 1, 0), 0.0833155, 5e-3, rarest=None
    ),
    "means that stay": value(lambda z, h: z * h - np.log2(h) / 10, 0, 0.01, status=Status.LEVELS_DIVERGE),
    "variances that grow": value(
        lambda z, h: one(z) + rough(two(z), h) / h**0.5, 0, 0.01, TWO, Status.LEVELS_DIVERGE, budget=3e7
    ),
    "unlike halves": value(
        milstein, 0, 0.01, DEEP | {"coarse": lambda x, z, h: milstein(z, h) + h}, Status.LEVELS_INCONSISTENT
    ),
    "unlike halves that do not matter": value(
        lambda z, h: z / 10 + h, 0, 0.01, DEEP | {"coarse": lambda x, z, h: z / 10 + 1.001 * h}
    ),
    "a lognormal": value(lambda z, h: np.exp(1.7 * z), np.exp(1.445), 0.1, {}, rarest=None),
    "a wide lognormal": value(lambda z, h: np.exp(2.2 * z), np.exp(2.42), 0.4, {}, rarest=None),
    "a skewed mean, roughly": value(lambda z, h: np.exp(1.3 * z), np.exp(0.845), 0.3, {}),
    "a rare claim": value(lambda z, h: 1e4 * (z > ndtri(1 - 1e-4)), 1, 0.3, {}, rarest=None),
    "nothing but a rarer claim": value(lambda z, h: 1e5 * (z > ndtri(1 - 1e-5)), 1, 0.3, {}, rarest=None),
    "rare claims of many sizes": value(
        lambda z, h: (one(z) < ndtri(3e-3)) * -np.log(ndtr(two(z))) * 1e3 + one(z), 3, 0.2, {"normals": 2}, rarest=3e-3
    ),
    "a call far out of the money": value(lambda z, h: np.maximum(np.exp(z) - 30, 0), 0.0034076, 5e-4, {}, rarest=None),
    "a tail of index 3.5": value(lambda z, h: pareto(z, 3.5), 1.4, 0.005, {}),
    "a power tail that ends": value(lambda z, h: np.minimum(pareto(z, 1.5), 100), 2.8, 0.1, {}),
    "a tail of index 1.5": value(lambda z, h: pareto(z, 1.5), 3, 0.3, {}, Status.HEAVY_TAILS),
    "a tail of index 1.8": value(lambda z, h: pareto(z, 1.8), 2.25, 0.1, {}, Status.HEAVY_TAILS, rarest=None),
    "a heavy tail in one of many outputs": value(
        lambda z, h: np.hstack([pareto(one(z), 1.5), z[:, 1:]]), 0, 0.3, {"size": 12}, Status.HEAVY_TAILS
    ),
    "halves that come apart": value(
        lambda z, h: one(z) + (h < 0.3) * np.sign(one(z)) * np.minimum(0.01 * pareto(two(z), 1.5), 2),
        0,
        0.02,
        {"levels": 2, "normals": 2, "bare": True, "costs": np.array([1, 1e3])},
        max_level=2,
    ),
    "a mean too small to be squared": value(lambda z, h: 1e-200 * (1 + z), 1e-200, 1e-202, {}, Status.PRECISION),
    "a negligible mean": value(lambda z, h: z * [1, 1e-200], 0, 0.02, {"size": 2}),
    "far too costly": value(euler, 0, 1e-7, TWO, Status.TOO_COSTLY, budget=math.inf),
    "unlike halves in a long run": value(
        milstein, 0, 5e-4, DEEP | {"coarse": lambda x, z, h: milstein(z, h) + h}, Status.LEVELS_INCONSISTENT
    ),
    "a little too costly": value(milstein, 0, 1.5e-5, DEEP, Status.TOO_COSTLY, budget=math.inf),
    "means that stay, with no budget": value(
        lambda z, h: z * (1 + h) - np.log2(h) / 10, 0, 0.1, status=Status.LEVELS_DIVERGE, budget=math.inf
    ),
    "levels that barely suffice, with no budget": value(
        lambda z, h: 50 * z * (1 + h / 99) + h, 0, 0.014, {"levels": 7}, extrapolates=False, budget=math.inf
    ),
    "three noisy levels that hide a fall": value(
        lambda z, h: one(z) + rough(two(z), h) * np.minimum(1, 8 * h), 0, 1e-3, TWO, Status.BUDGET_SPENT, budget=3e6
    ),
    "first levels that are nearly alike": value(
        lambda z, h: z * (1 + 1e-5 * h) + 0.5 * (h < 0.05), 0.5, 0.03, DEEP | {"shares_code": False}
    ),
    "a shift that a deep level's noise hides": value(
        lambda z, h: one(z) * (1 + h) + (h < 0.02) * (0.5 + 3 * two(z)), 0.5, 0.1, TWO | {"bare": True}
    ),
    "a deep level that varies a little more": value(
        lambda z, h: one(z) * (1 + h) + (h < 0.02) * (0.15 + two(z)), 0.15, 0.04, TWO | {"bare": True}
    ),
    "a deep shift that does not matter": value(lambda z, h: z + (h < 0.002) * 1e-4, 0, 0.01, DEEP | {"bare": True}),
    "a deep shift in a long run": value(
        lambda z, h: one(z) * (1 + h) + (h < 0.04) * (0.009 + two(z) / 20), 0.009, 6e-4, TWO | {"bare": True}
    ),
    "a slow bias with no noise": value(lambda z, h: z / 99 + h**0.6 + h, 0, 0.01),
    "a large shift after many levels": value(
        lambda z, h: z / 99 + h**0.7 + (h < 2**-13), 1, 1e-3, extrapolates=False, budget=1e10
    ),
    "a bias of order 0.8 that feigns 1": value(lambda z, h: z * (1 + h**0.5) + 6 * h**0.3 * h**0.5, 0, 0.02),
    "a bias that is no power at first": value(lambda z, h: z * (1 + h) + 9 * h / (1 + 30 * h), 0, 0.01),
    "a tail of index 1.7 beside a normal": value(
        lambda z, h: 3 * one(z) + pareto(two(z), 1.7), 0, 0.1, {"normals": 2}, Status.HEAVY_TAILS
    ),
    "a mean whose budget barely suffices": value(euler, 0, 0.03, TWO, budget=2e4, rarest=None),
    "a lognormal whose budget barely suffices": value(
        lambda z, h: np.exp(1.3 * z), np.exp(0.845), 0.05, {}, budget=1e5
    ),
    "a wild first level and a small budget": value(lambda z, h: z * (1 + h + 30 * (h == 0.5)), 0, 0.0, budget=1.2e4),
    "a mean from a tiny budget": value(euler, 0, 0.0, TWO, budget=2e3),
    "a mean from a small budget": value(euler, 0, 0.0, TWO, budget=1e5, rarest=None),
    "a lognormal from a budget": value(lambda z, h: np.exp(1.7 * z), np.exp(1.445), 0.0, {}, budget=3e4),
}

TURN = np.linalg.qr(np.random.default_rng(0).normal(size=(2, 3, 3))).Q
STIFF = (TURN[0] * [1, 10, 300]) @ TURN[1]
TEN = np.arange(1.0, 11)
LINE = np.linspace(0, 1, 300)


def cubic(x, z, h):
    return 8 - x**3 + milstein(z, h)


def variably_dimensioned(x, z, h):
    """A function of Moré, Garbow and Hillstrom (1981), under noise that grows with it."""
    weighted = TEN @ (x - 1)
    return (x - 1 + TEN * weighted * (1 + 2 * weighted**2)) * (1 + z[:, :10] / 10) + z[:, 10:] / 10


ROOTS = {
    "a cubic": root(cubic, 2, 1e-3, 1.0, DEEP),
    "a far root": root(lambda x, z, h: np.tanh(1e4 - x) + z / 3, 1e4, 0.01, 0.0),
    "a root beyond a plateau": root(lambda x, z, h: np.where(x.real > 990, 1000 - x, 10) + z, 1000, 0.03, 1.0),
    "a root just short of overflow": root(
        lambda x, z, h: np.where(x.real > 690, 1 - np.exp(50 * (x - 700)), 1) + z / 10, 700, 1e-4, 0.0
    ),
    "an infinite slope at the start": root(lambda x, z, h: np.sqrt(x) - 3 + z / 10, 9, 0.01, 0.0),
    "a triple root": root(lambda x, z, h: x**3 + z / 10, 0, 0.1, 1.0),
    "a root at a kink": root(lambda x, z, h: -x * np.where(x.real > 0, 1, 0.2) + z, 0, 0.05, 1.0),
    "a jump that autodiff misses": root(lambda x, z, h: 2.5 - x - 2 * (x.real > z + 1.5), 1.5, 5e-3, 0.0),
    "a noisy slope": root(lambda x, z, h: (1 - x) * (1 + 8 * two(z)) + one(z), 1, 0.02, 0.0, {"normals": 2}),
    "a slope that rare draws carry": root(
        lambda x, z, h: (1 - x) * 300 * (two(z) < ndtri(1 / 300)) + one(z), 1, 0.03, 0.0, {"normals": 2}, rarest=1e-3
    ),
    "a slope that the first levels overstate": root(
        lambda x, z, h: (1 - x) * (1 + 12 * h) + milstein(z, h), 1, 0.01, 0.0, DEEP
    ),
    "a slope that only deep levels have": root(
        lambda x, z, h: (1 - x) * (1 + 3 * (h < 0.05)) + z * (1 + h + (h < 0.05)), 1, 0.01, 0.0, DEEP | {"bare": True}
    ),
    "a slope whose levels are noisier than f's": root(
        lambda x, z, h: (1 - x) * (1 + 12 * h * two(z)) + one(z) * (1 + h / 1e3), 1, 0.01, 0.0, TWO
    ),
    "a slope that dwarfs the noise of f": root(
        lambda x, z, h: (1 - x) * (1 + 2 * two(z)) + one(z) / 1e3, 1, 1e-5, 0.0, {"normals": 2}
    ),
    "a root of order five": root(lambda x, z, h: x**5 + z / 100, 0, 0.2, 1.0),
    "forty equations": root(lambda x, z, h: np.roll(x - 1, 1) / 2 - np.sinh(x - 1) + z / 3, 1, 0.02, np.zeros(40)),
    "a median": root(lambda x, z, h: 0.5 - (euler(z, h) <= x), 0, 0.03, 1.0, TWO | JUMPS),
    "a quantile": root(lambda x, z, h: 0.99 - (np.exp(z) <= x), np.exp(ndtri(0.99)), 0.2, 1.0, JUMPS),
    "a far quantile": root(lambda x, z, h: 1e-3 - (z <= x), ndtri(1e-3), 0.05, 0.0, JUMPS, rarest=None),
    "a quantile of a long tail": root(
        lambda x, z, h: 0.995 - (pareto(z, 2) <= x), 200**0.5, 0.5, 2.0, JUMPS, rarest=1e-3
    ),
    "a quantile where f bends": root(
        lambda x, z, h: 0.05 - (np.log(ndtr(z)) ** 4 <= x), np.log(0.95) ** 4, 4e-7, 1.0, JUMPS
    ),
    "three quantiles": root(
        lambda x, z, h: [0.1, 0.5, 0.97] - (z * [1, 1e3, 1e-3] <= x * [1, 1e3, 1e-3]),
        ndtri([0.1, 0.5, 0.97]),
        0.03,
        [5.0, -9, 0],
        JUMPS,
    ),
    "Rosenbrock's equations": root(
        lambda x, z, h: np.array([10 * (x[1] - x[0] ** 2), 1 - x[0]]) + z / 5, 1, 0.01, [-1.2, 1]
    ),
    "an ill-conditioned system": root(
        lambda x, z, h: (1 - x) @ STIFF.T * (1 + z[:, 3:] / 20) + z[:, :3], 1, 0.02, np.zeros(3), {"normals": 6}
    ),
    "noise that grows with f": root(variably_dimensioned, 1, 5e-3, 1 - TEN / 10, {"normals": 20}),
    "300 equations": root(
        lambda x, z, h: np.roll(x - LINE, 1) / 2 - np.sinh(x - LINE) + z / 3,
        LINE,
        0.02,
        np.zeros(300),
        {"has_covariances": False},
    ),
    "coarse levels that are not finite": root(
        lambda x, z, h: 1 - x + (z + 1) * (h + 1 / np.float64(h < 0.01) - 1) + z, 1, 0.03, 0.5, DEEP
    ),
    "coarse levels that explode": root(
        lambda x, z, h: 1 - x + (z + 1) * (h + (10 * h) ** (0.5 / h)) + z, 1, 0.03, 0.5, DEEP | {"bounds": (0.0, 2.0)}
    ),
    "coarse levels with no root": root(
        lambda x, z, h: 1 - x + (z + 1) * (h - 3.0 * (h > 0.01)) + z, 1, 0.05, 0.5, DEEP | {"bounds": (0.0, 2.0)}
    ),
    "a root that the bias hides": root(
        lambda x, z, h: 1.9 - x + z * (1 + h) + 2 * h**0.7, 1.9, 0.02, 0.5, DEEP | {"bounds": (0.0, 2.0)}
    ),
    "a valley": root(lambda x, z, h: 1 + x**2 + z, 0, 0.05, 3.3, status=Status.NO_ROOT),
    "a shallow valley": root(lambda x, z, h: 0.1 + x**2 + z, 0, 0.05, 3.3, status=Status.NO_ROOT),
    "an asymptote": root(lambda x, z, h: 2 + x / np.sqrt(1 + x * x) + z, 0, 0.05, 3.3, status=Status.NO_ROOT),
    "a root past a bound": root(cubic, 2, 0.01, 1.0, DEEP | {"bounds": (0.0, 1.95)}, Status.NO_ROOT),
    "a flat f": root(lambda x, z, h: z + 0 * x, 0, 0.05, 3.3, status=Status.SINGULAR, rarest=1e-3),
    "an f that underflows": root(lambda x, z, h: np.exp(-(x**2)) * (1 + z / 9), 0, 0.05, 1.0, status=Status.PRECISION),
    "an atom": root(lambda x, z, h: 0.75 - (np.floor(10 * ndtr(z)) <= x), 0, 0.05, 3.3, JUMPS, Status.SINGULAR),
    "an f too small to be squared": root(lambda x, z, h: 1e-200 * (1 - x + z), 1, 0.01, 0.0, status=Status.PRECISION),
    "two equal equations": root(lambda x, z, h: 1 - x.sum() + one(z), 0, 0.03, [1.0, 1], status=Status.SINGULAR),
    "a root whose means stay": root(
        lambda x, z, h: 1 - x + z - np.log(h) * (1 + z / 10), 0, 0.05, 3.3, DEEP, Status.LEVELS_DIVERGE
    ),
    "no root by a margin that the bias hides": root(
        lambda x, z, h: x**2 - 0.03 + z * (1 + h) / 9 + 4 * h**0.5 * (1 + 2 * h),
        0.03**0.5,
        0.01,
        1.0,
        DEEP | {"bounds": (0.0, 9.0)},
    ),
    "a root whose budget barely suffices": root(cubic, 2, 2e-3, 1.0, DEEP, budget=3e4),
    "a noisy slope from a budget": root(
        lambda x, z, h: (1 - x) * (1 + 8 * two(z)) + one(z), 1, 0.0, 0.0, {"normals": 2}, budget=1e5
    ),
    "a median from a budget": root(lambda x, z, h: 0.5 - (euler(z, h) <= x), 0, 0.0, 1.0, TWO | JUMPS, budget=3e5),
    "a root from a tiny budget": root(cubic, 2, 0.0, 1.0, DEEP, budget=8e3),
    "a root from a small budget": root(cubic, 2, 0.0, 1.0, DEEP, budget=1e5, rarest=None),
    "a quantile from a budget": root(lambda x, z, h: 0.9 - (z <= x), ndtri(0.9), 0.0, 0.0, JUMPS, budget=5e4),
}

SLOPES = np.array([0.5, -1.0, 1.5, 0.7])


def logistic(x, z, h):
    """The gradient of a logistic regression's loss, with two features that few draws have."""
    features = ndtr(z[:, :4]) < [1, 0.2, 0.005, 0.003]
    labels = ndtr(z[:, 4]) < expit(features @ SLOPES)
    return (1 / (1 + np.exp(-features.astype(float) @ x)) - labels)[:, None] * features


def rosenbrock(x, z, h):
    return np.array([2 * (x[0] - 1) - 400 * x[0] * (x[1] - x[0] ** 2), 200 * (x[1] - x[0] ** 2)]) + z


MINIMA = {
    "log-cosh": minimum(lambda x, z, h: np.tanh(x - 100 - 0.3 * z), 100, 0.01, 0.0),
    "a well": minimum(lambda x, z, h: (x - 1 - 0.15 * z) * np.exp(-((x - 1 - 0.15 * z) ** 2) / 2), 1, 0.005, 0.0),
    "a log link": minimum(lambda x, z, h: np.exp(x) - 1e7 * z**2, np.log(1e7), 0.02, 0.0),
    "Rosenbrock's valley": minimum(rosenbrock, 1, 0.02, [-1.2, 1]),
    "a pinball loss": minimum(lambda x, z, h: (stdtrit(3, ndtr(z)) <= x) - 0.5, 0, 0.03, 40.0, JUMPS),
    "a bound that only the bias reaches": minimum(
        lambda x, z, h: x - 0.2 + 30 * h - z * (1 + h), 0.2, 0.02, 0.5, DEEP | {"bounds": ([0.0], [1.0])}
    ),
    "a bound that barely holds": minimum(
        lambda x, z, h: np.array([0.05 + 0 * x[0], x[1] - 1]) + z, [0, 1], 0.03, [0.5, 0.5], {"bounds": (0.0, 2.0)}
    ),
    "a bound on a stiff loss": minimum(
        lambda x, z, h: np.array([1 + 0 * x[0], 0 * x[0], 0 * x[0]]) + (x - [0, 1, 1]) @ STIFF.T @ STIFF + z,
        [0, 1, 1],
        0.02,
        [3.0, 3, 3],
        {"bounds": (0.0, 9.0)},
    ),
    "rare features": minimum(logistic, SLOPES, 0.2, np.zeros(4), {"normals": 5}, rarest=1e-3),
    "no least loss": minimum(lambda x, z, h: 0 * x - 1 + z, 0, 0.03, 0.0, status=Status.DIVERGED),
}

TIMES = np.linspace(0.1, 3, 8)
DECAY = 2 * np.exp(-0.7 * TIMES) + np.sin(5 * TIMES) / 20
FIFTHS = np.arange(1, 21) / 5
DEGREES = np.arange(50.0, 130, 5)
BASIS = np.linalg.qr(np.random.default_rng(0).normal(size=(12, 12))).Q
WEAK = BASIS[:, :3] * [30, 3, 0.25] @ np.linalg.qr(np.random.default_rng(1).normal(size=(3, 3))).Q
BEST = np.array([1.6, 0.5, 1.4])
STRIKES = np.linspace(-1.5, 1.5, 6)


def decay(x):
    return x[0] * np.exp(-x[1] * TIMES)


def brown_dennis(x):
    return (x[0] + FIFTHS * x[1] - np.exp(FIFTHS)) ** 2 + (x[2] + x[3] * np.sin(FIFTHS) - np.cos(FIFTHS)) ** 2


def meyer(x):
    """Meyer's model of a thermistor, which is NIST's MGH10."""
    return x[0] * np.exp(x[1] / (DEGREES + x[2]))


def probits(x):
    return ndtr((STRIKES - x[0]) / x[1])


def small_noise(x, z, h):
    return milstein(z, h) / 10


def weak_fit(noise, tol, **traits):
    traits = {"normals": 15, "levels": 12} | traits
    return fit(lambda x: WEAK @ x, noise, WEAK @ BEST + 0.03 * BASIS[:, 5], BEST, tol, np.ones(3), traits)


def circle_fit(radius, chaos):
    """The nearest point of a circle. Gauss-Newton's steps are `radius` of Newton's, and draws differ over 1 / chaos."""
    circle = lambda x: np.array([np.cos(x[0]), np.sin(x[0]), x[1]])
    noise = lambda x, z, h: np.sign(np.sin(1e3 * z + chaos * x[0] * z[:, ::-1])) / 2
    return fit(circle, noise, [radius, 0, 1], [0.1, 1], 0.02, [1.5, 0], JUMPS)


FITS = {
    "a slow valley": circle_fit(0.3, 3),
    "draws that soon lose their common random numbers": circle_fit(1, 30),
    "draws that have next to none": circle_fit(1, 1e4),
    "a decay": fit(decay, small_noise, DECAY, [2, 1], 3e-3, [1.0, 0], DEEP),
    "a decay from far away": fit(decay, small_noise, DECAY, [2, 1], 3e-3, [1e3, 4], DEEP),
    "a decay within wide bounds": fit(decay, small_noise, DECAY, [2, 1], 3e-3, [1.0, 3], DEEP | {"bounds": (0, 1e30)}),
    "a product of two parameters": fit(lambda x: x[0] * x[1] * TIMES, small_noise, DECAY, [1, 1], 3e-3, [1.0, 2], DEEP),
    "an idle parameter with noise": fit(
        decay, lambda x, z, h: z * (1 + np.tanh(x[2]) / 2) / 10, DECAY, [2, 1, 0], 3e-3, [1.0, 0, 0]
    ),
    "residuals and a noisy slope": fit(
        decay,
        lambda x, z, h: 3 * (x[1] - 0.7) * z + z[:, ::-1] / 10,
        DECAY + np.cos(7 * TIMES) / 2,
        [2, 1],
        5e-3,
        [1, 1],
    ),
    "residuals and a slope that the first levels miss": fit(
        decay,
        lambda x, z, h: z * (1 + h) / 10 + h * (x[1] - 0.7) * np.cos(7 * TIMES),
        DECAY + np.cos(7 * TIMES) / 2,
        [2, 1],
        3e-3,
        [1, 1],
        DEEP,
    ),
    "Brown and Dennis's large residuals": fit(
        brown_dennis, lambda x, z, h: brown_dennis(x) * z / 5, np.zeros(20), [-11, 13, 0, 0], 0.6, [25, 5, -5, -1]
    ),
    "Meyer's valley": fit(
        meyer,
        lambda x, z, h: z,
        meyer([0.0056, 6181, 345]) + np.sin(DEGREES),
        [0.0056, 6181, 345],
        0.03,
        [2, 4e5, 25e3],
    ),
    "digitals with residuals": fit(
        probits,
        lambda x, z, h: (x[0] + x[1] * one(z) <= STRIKES) - probits(x),
        probits([0.2, 0.8]) + np.cos(3 * STRIKES) / 10,
        [0, 1],
        5e-3,
        [1.0, 2],
        JUMPS,
    ),
    "a weak direction under rough noise": weak_fit(
        lambda x, z, h: np.sin(40 * one(z) + 12 * z[:, 12:] @ x[:, None] + z[:, :12] * 1e3) * (1 + h) + h**2,
        0.01,
        smooth=False,
    ),
    "chaotic slopes": weak_fit(
        lambda x, z, h: np.sin(1e3 * z[:, :12] + z[:, 12:] @ x[:, None] / np.abs(one(z))) + h**2, 0.01
    ),
    "slopes that are noisy on later levels": weak_fit(
        lambda x, z, h: z[:, :12] + (h < 0.3) * h * np.sin(1e3 * z[:, :12] + 30 * z[:, 12:] @ x[:, None]), 0.01
    ),
    "a noisy fit from a budget": fit(
        decay, lambda x, z, h: 3 * (x[1] - 0.7) * z + z[:, ::-1] / 10, DECAY + 0.3, [2, 1], 0.0, [1, 1], budget=2e5
    ),
    "a fit from a budget": fit(decay, small_noise, DECAY, [2, 1], 0.0, [1.0, 0], DEEP, budget=3e4),
}

HARD = MEANS | ROOTS | MINIMA | FITS
