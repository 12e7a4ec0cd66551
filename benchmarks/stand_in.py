"""A stand-in for the engine, in NumPy. With it a whole search takes milliseconds, and compiles nothing."""

import copy
import math
from types import SimpleNamespace

import numpy as np

from mlsa_jax._problem.domains import Projection, _clip, _whole_space
from mlsa_jax._search.goals import Fit, Minimum, Root, Value
from mlsa_jax._search.search import Search
from mlsa_jax._search.state import Settings

_CHUNK = 1 << 16
_SIMULATED = 1 << 18  # draws of a level, past which a light-tailed sampler's mean comes from its normal law


class StandIn:
    """`halves(x, z, level)` gives F_level and F_(level - 1), as tables with a row for each row of the normals z.

    Slopes come from complex steps, which like autodiff miss a jump. With `bare`, the halves are hidden.
    """

    has_covariances, operations = True, 1e3

    def __init__(self, halves, size, seed=0, *, normals=None, levels=1, refinement=2, bounds=None, **traits):
        self.halves, self.size, self.normals, self.first = halves, size, normals or size, 1
        self.stream, self.dtype = np.array([0, seed], np.uint32), np.dtype(float)
        self.domain = (
            Projection(None, _whole_space) if bounds is None else Projection(tuple(map(np.array, bounds)), _clip)
        )
        self.costs, self.points = float(refinement) ** np.arange(1, levels + 1), np.ones(levels)
        vars(self).update({"smooth": True, "bare": False, "light": True, "shares_code": True} | traits)

    def _draws(self, x, row, n, first, count):
        """The draws first ... first + count - 1, in tables."""
        for chunk in range(first // _CHUNK, -(-(first + count) // _CHUNK)):
            low, high = max(first - chunk * _CHUNK, 0), min(first + count - chunk * _CHUNK, _CHUNK)
            z = np.random.default_rng([*self.stream, n, row, chunk]).standard_normal((high, self.normals))[low:]
            with np.errstate(all="ignore"):
                fine, coarse = self.halves(x, z, self.first + row)
                yield np.broadcast_to(fine - coarse if row else fine, (len(z), self.size))

    def _table(self, x, row, n, count, first=0):
        return np.concatenate([np.zeros((0, self.size)), *self._draws(x, row, n, first, int(count))])

    def sample(self, x, count, n, report):
        report([], False)
        return [self._table(x, row, n, each) for row, each in enumerate(count)]

    def moments(self, x, count, n, gain, start, report):
        rows = []
        for row, each in enumerate(count):
            table = self._table(x, row, n, min(each, _SIMULATED) if self.light else each)
            with np.errstate(all="ignore"):
                table = table if gain is None else table @ gain.T if gain.ndim == 2 else table * gain
                mean = table.sum(axis=0) / max(len(table), 1)
                centred, times = table - mean, each / max(len(table), 1)
                if times > 1:
                    mean = self._mean_of_many(x, row, n, each, gain)
                rows.append((each, mean, times * centred.T @ centred, times * np.sum((centred**2) ** 2, axis=0)))
        found = SimpleNamespace(
            **dict(zip(("count", "mean", "square", "fourth"), map(np.array, zip(*rows, strict=True)), strict=True))
        )
        report([found], False)
        return found

    def _mean_of_many(self, x, row, n, count, gain):
        tables = self._draws(x, row, n, 0, int(count))
        mean = sum(table.sum(axis=0) for table in tables) / count
        return mean if gain is None else gain @ mean if gain.ndim == 2 else gain * mean

    def changes(self, x, ahead, behind, count, n, replicates, report):
        def change(j, row, each):
            table = lambda point: self._table(point, row, n, replicates * each)
            with np.errstate(all="ignore"):
                found = (
                    table(x + 1e-40j * ahead[j]).imag * 1e40 if behind is None else table(ahead[j]) - table(behind[j])
                )
                return found.reshape(replicates, -1, self.size).mean(axis=1)

        means = [[change(j, row, each) for j in range(len(ahead))] for row, each in enumerate(count)]
        return np.array(means).transpose(2, 0, 1, 3)

    def is_smooth(self, x, scale):
        return self.smooth

    def has_halves(self, level):
        return not self.bare

    def starting_at(self, first):
        other = copy.copy(self)
        other.first, other.costs, other.points = first, self.costs[first - 1 :], self.points[first - 1 :]
        return other

    def deepest_within(self, level, known, operations):
        return level

    def prepare(self, levels, rows=0, differences=False):
        pass


def search(source, start, tol, goal="root", target=None, weights=1.0, state=None, **settings):
    """A whole search, with how it ended as `stop`."""
    start = np.atleast_1d(np.asarray(start, float))
    tol = tol * np.ones({"fit": 1, "value": source.size}.get(goal, start.size))
    data = (np.asarray(target, float), weights * np.ones(source.size)) if goal == "fit" else ()
    settings = {"refinement": source.costs[0], "max_level": 1 if len(source.costs) == 1 else math.inf} | settings
    make = lambda draws: {"value": Value, "root": Root, "minimum": Minimum, "fit": Fit}[goal](
        draws, tol, start.size, *data
    )
    run = Search(source, Settings(**settings), make, lambda spent, compiling: None)
    run.stop = run.run(state or run.begin(start))
    return run
