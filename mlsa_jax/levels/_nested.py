"""The level sampler of a nested expectation."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._jax import inspection
from .._jax.loops import repeat
from .._jax.randomness import require_own_key
from .._jax.tracing import Recording, Traced, shared, trace
from .._problem import checks
from .._problem.problem import Coupled, Problem
from .._sampling.keys import seed_at, wrap
from . import _noise
from ._calls import bound
from ._paths import COARSE, FINE
from ._sde import SDESampler, coupled, weighted

PyTree = Any
Shape = tuple[int, ...]

_LANES = 16  # the most counters of one block that run side by side
_FEW = 8  # normals that are made one by one, which fuses best
_OUTER = np.uint32(2**32 - 1)  # the outer sample's counter, far from the inner ones


def _randomness(key: _noise.Words, counter: Any, shape: Shape | None, samples: int, dtype: Any) -> list[jax.Array]:
    """For each of the samples that share a counter, standard normals of a shape, or with no shape a key."""
    if shape is None:
        return [wrap(seed_at(key, counter, 0))]
    size = math.prod(shape)
    pair = lambda number: _noise.normal_pair(_noise.threefry(key, counter, number), dtype)
    pairs = (samples * size + 1) // 2
    flat: Any
    if size <= _FEW:
        flat = [normal for number in range(pairs) for normal in pair(number)]
    else:
        flat = jnp.concatenate(pair(np.arange(pairs, dtype=np.uint32)))
    return [jnp.asarray(flat[j * size : (j + 1) * size]).reshape(shape) for j in range(samples)]


def _total(term: Callable[[Any], PyTree], rounds: Any, zeros: PyTree) -> PyTree:
    """term(0) + ... + term(rounds - 1), by Kahan's summation. Reverse mode makes each term again, and stores none."""

    def body(i: Any, carry: Any) -> Any:
        old, pending = carry
        new = jax.tree.map(jnp.add, old, pending)
        residue = jax.tree.map(lambda pending, new, old: pending - (new - old), pending, new, old)
        return new, jax.tree.map(jnp.add, residue, jax.checkpoint(term, prevent_cse=False)(i))

    return jax.tree.map(jnp.add, *repeat(body, rounds, (zeros, zeros)))


def _log_mean(logs: jax.Array) -> jax.Array:
    return jax.nn.logsumexp(logs, axis=0) - math.log(len(logs))


def _working_dtype(theta: PyTree) -> Any:
    dtypes = [
        leaf.dtype for leaf in jax.tree.leaves(theta) if hasattr(leaf, "dtype") and not jax.typeof(leaf).weak_type
    ]
    return jnp.result_type(jnp.float32, *dtypes) if dtypes else jnp.result_type(float)


@dataclasses.dataclass(frozen=True)
class NestedSampler:
    outer: Callable[..., PyTree]
    inner: Callable[..., PyTree]
    payoff: Callable[..., PyTree]
    refinement: int
    coarsest: int
    outer_normals: Shape | None
    inner_normals: Shape | None
    log: bool
    batches: int | None

    @property
    def _equations(self) -> list[SDESampler]:
        return [each for each in (self.outer, self.inner) if isinstance(each, SDESampler)]

    @property
    def is_consistent(self) -> bool:
        """Each block of inner samples has the law of the level before, so only an SDE can break the coupling."""
        return all(each.is_consistent for each in self._equations)

    @property
    def _dates(self) -> int:
        return len(self.outer.grid.steps) if isinstance(self.outer, SDESampler) else 1

    @property
    def deepest(self) -> int:
        """Inner samples are counted in 31 bits."""
        own = 1 + int(math.log((2**31 - 1) / self.coarsest, self.refinement))
        return min([own, *(each.deepest for each in self._equations)])

    @property
    def traced_from(self) -> int:
        """Levels share a kernel once their blocks are long enough to fill a few lanes."""
        return next(level for level in range(2, 5) if self._counters(level - 1) >= 4)

    @property
    def _sharing(self) -> int:
        """Normals come in pairs, so two samples that each take an odd number share a counter."""
        odd = self.inner_normals is not None and math.prod(self.inner_normals) % 2
        return 2 if odd and self.coarsest % (2 * (self.batches or 1)) == 0 else 1

    def _counters(self, level: Any) -> Any:
        return self.coarsest // self._sharing * self.refinement ** (level - 1)

    def cost(self, level: int) -> float:
        outer = self.outer.cost(level) if isinstance(self.outer, SDESampler) else 0.0
        inner = self.inner.cost(level) if isinstance(self.inner, SDESampler) else 1.0
        return outer + self._dates * self.coarsest * self.refinement ** (level - 1) * inner

    def _means(self, draw: Callable[[jax.Array], list[PyTree]], blocks: int, level: Any) -> PyTree:
        """The means by block and batch, where each block holds the inner samples of `level`."""
        known = self._counters(level if isinstance(level, int) else self.traced_from - 1)
        batches = self.batches or 1
        # XLA drops a loop of one round, and then fuses the generator into a reduction, which does not vectorise.
        most = max(batches, min(_LANES, known // 2))
        lanes = max(size for size in range(batches, most + 1, batches) if known % size == 0)
        rounds, width = self._counters(level) // lanes, blocks * lanes
        samples = lambda i: jax.vmap(draw)(i.astype(jnp.uint32) * np.uint32(width) + jax.lax.iota(jnp.uint32, width))
        zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(samples, jnp.int32(0))[0])
        # Counters are dealt to the blocks and batches in turn, so the number of lanes changes nothing but rounding.
        grouped = lambda leaf: leaf.reshape(lanes // batches, blocks, batches, *leaf.shape[1:])

        def means(value: Callable[[PyTree], PyTree]) -> PyTree:
            term = lambda i: jax.tree.map(lambda *a: functools.reduce(jnp.add, a), *map(value, samples(i)))
            count = lambda leaf: jnp.asarray(rounds, leaf.dtype) * (lanes // batches * self._sharing)
            return jax.tree.map(lambda leaf: grouped(leaf).sum(axis=0) / count(leaf), _total(term, rounds, zeros))

        if not self.log:
            return means(lambda h: h)
        # A first pass finds each batch's largest logarithm. A running maximum would be stored by reverse mode.
        higher = lambda *a: functools.reduce(jnp.maximum, a)
        rise = lambda i, peak: jax.tree.map(higher, peak, *jax.lax.stop_gradient(samples(i)))
        peaks = repeat(rise, rounds, jax.tree.map(lambda leaf: leaf + jnp.finfo(leaf.dtype).min, zeros))
        peaks = jax.tree.map(lambda leaf: grouped(leaf).max(axis=0), peaks)
        lower = lambda a, peak: jnp.exp(grouped(a) - peak[None]).reshape(a.shape)
        scaled = means(lambda h: jax.tree.map(lower, h, peaks))
        return jax.tree.map(lambda mean, peak: jnp.log(mean) + peak, scaled, peaks)

    def _scenarios(self, key: _noise.Words, level: Any, inputs: tuple[Any, ...]) -> tuple[list[PyTree], Any]:
        """Y for each path of this level, and any weight. Where nothing is an SDE, one serves both halves."""
        routes = max((each.routes(level) for each in self._equations), key=len, default=(FINE,))
        if not isinstance(self.outer, SDESampler):
            (source,) = _randomness(key, _OUTER, self.outer_normals, 1, _working_dtype(inputs[0]))
            return [bound(self.outer, "outer", "key", inputs)(source)] * len(routes), None
        with checks.within("the outer SDE"):
            own = _noise.threefry(key, _OUTER, 0)
            found, weight = self.outer.outcomes(own, level, inputs, self.outer.routes(level))
        return [found[route if route < len(found) else FINE] for route in routes], weight

    def _sample(self, source: jax.Array, y: PyTree, route: int, level: Any, inputs: tuple[Any, ...]) -> PyTree:
        """One h given Y, for the path with this route. With several dates, one for each."""

        def one(source: jax.Array, y: PyTree) -> PyTree:
            if not isinstance(self.inner, SDESampler):
                return bound(self.inner, "inner", "key, y", inputs)(source, y)
            own = route if route in self.inner.routes(level) else FINE
            with checks.within("the inner SDE, whose functions get y last, after theta and the args"):
                (h,), weight = self.inner.outcomes(_noise.key_words(source), level, (*inputs, y), (own,))
            return weighted(weight, h)

        if not (isinstance(self.outer, SDESampler) and self.outer.has_several_times(inputs)):
            return one(source, y)
        if any(np.shape(leaf)[:1] != (self._dates,) for leaf in jax.tree.leaves(y)):
            raise ValueError(
                f"outer has {self._dates} times, so every array that its payoff returns needs a first axis for them, "
                f"but the shapes are {jax.tree.map(np.shape, y)}."
            )
        if self.inner_normals is not None:
            return jax.lax.map(functools.partial(one, source), y)
        words = _noise.key_words(source)
        at_date = lambda date: one(wrap(seed_at(words, _OUTER, date[0])), date[1])
        return jax.lax.map(at_date, (jnp.arange(self._dates), jax.tree.map(jnp.asarray, y)))

    def __call__(self, theta: PyTree, key: jax.Array, level: Any, *args: Any) -> Coupled:
        if isinstance(level, int) and level > self.deepest:
            raise ValueError(f"Level {level} has 2**31 inner samples or more. The deepest is {self.deepest}.")
        words, dtype, inputs = _noise.key_words(key), _working_dtype(theta), (theta, *args)
        floats = lambda tree: jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf, dtype)), tree)
        ys, weight = self._scenarios(words, level, inputs)
        keyed = self.inner_normals is None
        source = (
            jax.eval_shape(wrap, np.zeros(2, np.uint32)) if keyed else jax.ShapeDtypeStruct(self.inner_normals, dtype)
        )
        again = lambda source: jax.random.clone(source) if keyed and len(ys) > 1 else source

        def samples(source: jax.Array) -> list[PyTree]:
            return [floats(self._sample(again(source), y, route, level, inputs)) for route, y in enumerate(ys)]

        with inspection.repeated(self.coarsest):
            inner = Recording(samples, source)
        require_own_key(inner, 0, "inner")
        by_batch = jax.tree.map(
            lambda h: jax.ShapeDtypeStruct((self.batches or 1, *h.shape), h.dtype), inner.outputs[0]
        )

        def payoff(y: PyTree, means: PyTree) -> PyTree:
            function = bound(self.payoff, "payoff", "mean, means, y" if self.batches else "mean, y", inputs)
            return floats(function(self._pooled(means), *([means] if self.batches else []), y))

        payoffs = [trace(functools.partial(payoff, y), by_batch) for y in ys]
        settings = dataclasses.replace(self, outer=None, inner=None, payoff=None)  # type: ignore[arg-type]
        return coupled(_payoffs(settings, inner.traced(), payoffs, words, level, dtype), weight)

    def _pooled(self, means: PyTree) -> PyTree:
        return jax.tree.map(_log_mean if self.log else lambda leaf: leaf.mean(axis=0), means)


@shared
def _payoffs(
    sampler: NestedSampler, inner: Traced, payoffs: list[Traced], key: _noise.Words, level: Any, dtype: Any
) -> list[PyTree]:
    """Fine, coarse and any antithetic. The user's functions come traced, so that equal ones share one trace."""
    draw = lambda counter: list(map(inner, _randomness(key, counter, sampler.inner_normals, sampler._sharing, dtype)))
    if isinstance(level, int) and level == 1:
        return [payoffs[FINE](jax.tree.map(lambda leaf: leaf[0], sampler._means(draw, 1, 1)[FINE]))]
    paths = list(zip(payoffs, sampler._means(draw, sampler.refinement, level - 1), strict=True))
    fine, *antithetic = (payoff(sampler._pooled(means)) for payoff, means in paths[::2])
    payoff, means = paths[min(COARSE, len(paths) - 1)]
    # Taken about the fine value, so that payoffs which all agree give a difference of exactly 0.
    coarse = jax.tree.map(lambda a, parts: a + (parts - a[None]).mean(axis=0), fine, jax.vmap(payoff)(means))
    return [fine, coarse, *antithetic]


def _shape(normals: Any, name: str) -> Shape | None:
    if normals is None:
        return None
    sizes = normals if isinstance(normals, tuple | list) else (normals,)
    if not all(isinstance(size, int | np.integer) and not isinstance(size, bool) and size >= 1 for size in sizes):
        raise ValueError(f"{name} must be a shape, such as () or 3, or None for a key, not {normals!r}.")
    return tuple(map(int, sizes))


def nested(
    outer: Callable[..., PyTree],
    inner: Callable[..., PyTree],
    payoff: Callable[..., PyTree],
    *,
    refinement: int = 2,
    coarsest: int = 16,
    outer_normals: int | Shape | None = None,
    inner_normals: int | Shape | None = None,
    log: bool = False,
    batches: int | None = None,
) -> NestedSampler:
    """A level sampler for F = payoff(E[h | Y], Y), with `coarsest * refinement**(k - 1)` inner samples on level k.

    The fine half is the payoff of the mean of all the inner samples. The coarse half splits the same samples into M
    blocks and averages the blocks' payoffs. Then alpha = 1, and beta is 1 for a smooth payoff, 3/4 for one with a kink
    and 1/4 for an indicator. The cost of a draw is its number of inner samples; its memory does not grow with them.

    `outer`, `inner` or both may be a sampler from `sde`. Each level then refines their time steps as well, and the
    coarse half takes the coarse paths. The cost counts steps, and with an inner SDE it grows by M**2 a level.

    Every function takes theta and the problem's `args` last, except that those of an inner SDE then take y as well.

    Args:
        outer: `outer(key, theta, *args)` draws Y, which is any pytree. Or an SDE whose payoff is Y. If that has several
            times, `inner` runs from each, and `mean` has a first axis for them, as every array of Y must.
        inner: `inner(key, y, theta, *args)` draws one h given Y = y: any pytree. Or an SDE whose payoff is h. Its
            functions, `x0` and `times` among them, get y after the `args`, and its time starts at 0.
        payoff: `payoff(mean, y, theta, *args)`, where `mean` is shaped like h.
        refinement: M. Each level has this many times the inner samples of the one before.
        coarsest: The inner samples of level 1.
        outer_normals, inner_normals: A shape, such as `()` or `3`. That function then gets standard normals of this
            shape in place of a key. On a CPU they are several times faster than those of `jax.random`.
        log: If true, `inner` returns log h and `payoff` gets the logarithm of the mean of h, which neither overflows
            nor underflows. Each inner sample is then made twice.
        batches: A divisor of `coarsest`. The payoff is then `payoff(mean, means, y, theta, *args)`, where `means` has a
            first axis for this many equal batches of the same samples. Their scatter tells the error of `mean`.

    >>> sampler = levels.nested(
    ...     lambda key, theta: jax.random.uniform(key),
    ...     lambda z, y, theta: jnp.exp(y * z),
    ...     lambda mean, y, theta: jnp.maximum(mean - theta, 0) - 0.1,
    ...     inner_normals=(),
    ... )
    >>> Problem(sampler).cost(3)
    64.0
    """
    for name, function in {"outer": outer, "inner": inner, "payoff": payoff}.items():
        if isinstance(function, Problem):
            raise TypeError(f"{name} is a Problem. Give its sampler, and give its args to the nested problem.")
        if not callable(function):
            raise TypeError(
                f"{name} must be a function that takes theta and the problem's args last, not {function!r}."
            )
    for name, each, normals in ("outer", outer, outer_normals), ("inner", inner, inner_normals):
        if isinstance(each, SDESampler) and normals is not None:
            raise ValueError(f"{name} is an SDE, which draws its own normals. Leave {name}_normals out.")
        if isinstance(each, SDESampler) and each.refinement != refinement:
            raise ValueError(f"{name} was built with refinement={each.refinement}. Give nested the same.")
        if hasattr(each, "refinement") and not isinstance(each, SDESampler):
            raise TypeError(f"{name} must be a function or a sampler from levels.sde, not a {type(each).__name__}.")
    if log and isinstance(inner, SDESampler) and inner.jumps:
        raise ValueError("log=True cannot weigh inner paths that jump. Let their payoff return h itself.")
    refinement, coarsest = checks.whole(refinement, "refinement"), checks.whole(coarsest, "coarsest")
    if refinement < 2:
        raise ValueError("refinement must be at least 2, since it is the number of blocks, not 1.")
    if coarsest * refinement >= 2**31:
        raise ValueError(f"coarsest * refinement must be below 2**31, not {coarsest * refinement}.")
    if batches is not None and coarsest % (batches := checks.whole(batches, "batches")):
        raise ValueError(f"batches must divide coarsest, but {batches} does not divide {coarsest}.")
    shapes = _shape(outer_normals, "outer_normals"), _shape(inner_normals, "inner_normals")
    return NestedSampler(outer, inner, payoff, refinement, coarsest, *shapes, bool(log), batches)
