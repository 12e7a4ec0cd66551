"""The level sampler of a nested expectation, which `nested` builds.

A draw makes one outer sample Y, and inner samples h given Y. The fine half is the payoff of the mean of all the inner
samples. The coarse half splits the same samples into blocks, each as large as the level before, and averages the
blocks' payoffs. The linear terms of the two halves then cancel.

If Y or h comes from an SDE, the level refines its time steps too. There is then one Y and one h for each route of the
SDE's paths, and the coarse half takes the coarse ones.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from .._jax import inspection
from .._jax.randomness import require_own_key
from .._jax.tracing import Recording, Traced, shared, trace
from .._jax.trees import PyTree
from .._problem.checks import within
from .._problem.problem import Coupled
from .._problem.protocol import traits_of
from .._sampling.keys import Words, seed_at, threefry, wrap
from . import _noise
from ._calls import Inputs
from ._inner_samples import InnerSamples, random_sources
from ._paths import Count, Route
from ._sde import Outcomes, SDESampler, deepest_countable, is_first
from ._state import Shape

# The first word of the outer sample's counter, far from the inner ones.
_OUTER = np.uint32(2**32 - 1)


@dataclasses.dataclass(frozen=True)
class NestedSampler:
    """A level sampler for the payoff of a conditional expectation. Its fields are the checked arguments of `nested`."""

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
    def is_consistent(self) -> bool:
        """Each block of inner samples has the law of the level before, so only an SDE can break the coupling."""
        return all(traits_of(equation).is_consistent for equation in self._equations)

    @property
    def deepest(self) -> int:
        """The last level whose inner samples can be counted, and the steps of any SDE."""
        own = deepest_countable(self.coarsest, self.refinement)
        return min([own, *(traits_of(equation).deepest for equation in self._equations)])

    @property
    def traced_from(self) -> int:
        """The level from which all share one kernel."""
        return self._inner_samples.traced_from

    def cost(self, level: int) -> float:
        """Return the cost of one draw: its inner samples at all dates, where a path of an SDE counts as its steps."""
        outer_cost = self.outer.cost(level) if isinstance(self.outer, SDESampler) else 0.0
        sample_cost = self.inner.cost(level) if isinstance(self.inner, SDESampler) else 1.0
        samples = self._dates * self.coarsest * self.refinement ** (level - 1)
        return outer_cost + samples * sample_cost

    @property
    def _equations(self) -> list[SDESampler]:
        """Those of `outer` and `inner` that are SDEs."""
        return [each for each in (self.outer, self.inner) if isinstance(each, SDESampler)]

    @property
    def _dates(self) -> int:
        """The number of dates from which `inner` runs, which are the output times of an outer SDE."""
        return len(self.outer.grid.steps) if isinstance(self.outer, SDESampler) else 1

    @property
    def _inner_samples(self) -> InnerSamples:
        """The settings of the inner samples, apart from the user's functions."""
        return InnerSamples(self.refinement, self.coarsest, self.inner_normals, self.log, self.batches or 1)

    def __call__(self, theta: PyTree, key: jax.Array, level: Count, *args: Any) -> Coupled:
        """Return one draw of a level."""
        if isinstance(level, int) and level > self.deepest:
            raise ValueError(f"Level {level} has 2**31 inner samples or more. The deepest is {self.deepest}.")
        words = _noise.key_words(key)
        inputs = Inputs(theta, args)
        ys, weight = self._outer_samples(words, level, inputs)
        inner = self._record_inner(ys, level, inputs)

        inner_samples = self._inner_samples
        batch_means = jax.tree.map(
            lambda h: jax.ShapeDtypeStruct((inner_samples.batches, *h.shape), h.dtype), inner.outputs[Route.FINE]
        )
        payoffs = [trace(functools.partial(self._payoff_of, y, inputs), batch_means) for y in ys]
        values = _payoffs(inner_samples, inner.traced(), payoffs, words, level, inputs.dtype)
        return Outcomes(values, weight).coupled()

    def _outer_samples(self, key: Words, level: Count, inputs: Inputs) -> tuple[list[PyTree], jax.Array | None]:
        """Return Y for each route of this level, and the weight of an outer SDE that jumps.

        The routes are those of whichever SDE has more. Where nothing is an SDE, one Y serves both halves.
        """
        routes = max((equation.routes(level) for equation in self._equations), key=len, default=(Route.FINE,))
        if not isinstance(self.outer, SDESampler):
            (source,) = random_sources(key, _OUTER, normals=self.outer_normals, samples=1, dtype=inputs.dtype)
            y = inputs.bind(self.outer, "outer", "key")(source)
            return [y] * len(routes), None
        own_routes = self.outer.routes(level)
        with within("the outer SDE"):
            ys, weight = self.outer.outcomes(threefry(key, _OUTER, 0), level, inputs, own_routes)
        return [ys[_own_or_fine(route, own_routes)] for route in routes], weight

    def _record_inner(self, ys: list[PyTree], level: Count, inputs: Inputs) -> Recording:
        """Return the trace of a function from one key, or one array of normals, to an h for each route."""
        takes_key = self.inner_normals is None

        def samples(source: jax.Array) -> list[PyTree]:
            """Return h for each route. All get the same randomness, so JAX must be told that a key is used again."""
            by_route = []
            for route, y in zip(Route, ys, strict=False):
                own_source = jax.random.clone(source) if takes_key and len(ys) > 1 else source
                h = self._sample_at_all_dates(own_source, y, route, level, inputs)
                by_route.append(_as_floats(h, inputs.dtype))
            return by_route

        if self.inner_normals is None:
            example = jax.eval_shape(wrap, np.zeros(2, np.uint32))
        else:
            example = jax.ShapeDtypeStruct(self.inner_normals, inputs.dtype)
        with inspection.repeated(self.coarsest):
            recording = Recording(samples, example)
        require_own_key(recording, 0, "inner")
        return recording

    def _sample_at_all_dates(self, source: jax.Array, y: PyTree, route: Route, level: Count, inputs: Inputs) -> PyTree:
        """Return one h given Y. If an outer SDE has several times, both have a first axis for them.

        Each date gets a key of its own, but all get the same normals.
        """
        sample = functools.partial(self._sample, route=route, level=level, inputs=inputs)
        if not (isinstance(self.outer, SDESampler) and self.outer.has_several_times(inputs)):
            return sample(source, y)
        if any(np.shape(leaf)[:1] != (self._dates,) for leaf in jax.tree.leaves(y)):
            raise ValueError(
                f"outer has {self._dates} times, so every array that its payoff returns needs a first axis for them, "
                f"but the shapes are {jax.tree.map(np.shape, y)}."
            )
        if self.inner_normals is not None:
            return jax.lax.map(functools.partial(sample, source), y)
        words = _noise.key_words(source)

        def sample_at(date_and_y: tuple[jax.Array, PyTree]) -> PyTree:
            """Return h at one date, from that date's own key."""
            date, y_at_date = date_and_y
            return sample(wrap(seed_at(words, _OUTER, date)), y_at_date)

        return jax.lax.map(sample_at, (jnp.arange(self._dates), jax.tree.map(jnp.asarray, y)))

    def _sample(self, source: jax.Array, y: PyTree, *, route: Route, level: Count, inputs: Inputs) -> PyTree:
        """Return one h given Y at one date. An inner SDE takes this route, and its payoff is weighted if it jumps."""
        if not isinstance(self.inner, SDESampler):
            return inputs.bind(self.inner, "inner", "key, y")(source, y)
        routes = (_own_or_fine(route, self.inner.routes(level)),)
        with within("the inner SDE, whose functions get y last, after theta and the args"):
            outcomes = self.inner.outcomes(_noise.key_words(source), level, inputs.followed_by(y), routes)
        (h,) = outcomes.weighted()
        return h

    def _payoff_of(self, y: PyTree, inputs: Inputs, batch_means: PyTree) -> PyTree:
        """Return the user's payoff, from the means of h with a first axis for the batches."""
        mean = self._inner_samples.pooled(batch_means)
        if self.batches is None:
            payoff = inputs.bind(self.payoff, "payoff", "mean, y")(mean, y)
        else:
            payoff = inputs.bind(self.payoff, "payoff", "mean, means, y")(mean, batch_means, y)
        return _as_floats(payoff, inputs.dtype)


def _own_or_fine(route: Route, own_routes: tuple[Route, ...]) -> Route:
    """Return the route if it is among these. The fine route stands in for one that is not."""
    return route if route in own_routes else Route.FINE


def _as_floats(tree: PyTree, dtype: DTypeLike) -> PyTree:
    """Return a pytree whose leaves, such as indicators, are floats of at least this precision."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf, dtype)), tree)


@shared
def _payoffs(
    inner_samples: InnerSamples, inner: Traced, payoffs: list[Traced], key: Words, level: Count, dtype: DTypeLike
) -> list[PyTree]:
    """Return a draw's fine payoff, then its coarse one if it has one, and then any antithetic one.

    `inner` gives an h for each route, and `payoffs` has a function of the batches' means for each. They come traced, so
    that equal ones share one trace of this function.
    """

    def draw(counter: jax.Array) -> list[PyTree]:
        """Return the samples that share a counter, each as a list by route."""
        count = inner_samples.per_counter
        sources = random_sources(key, counter, normals=inner_samples.normals, samples=count, dtype=dtype)
        return [inner(source) for source in sources]

    if is_first(level):
        means = inner_samples.means(draw, blocks=1, block_level=1)
        only_block = jax.tree.map(lambda leaf: leaf[0], means[Route.FINE])
        return [payoffs[Route.FINE](only_block)]

    means = inner_samples.means(draw, blocks=inner_samples.refinement, block_level=level - 1)
    routes = tuple(Route)[: len(payoffs)]
    fine, *antithetic = (payoffs[r](inner_samples.pooled(means[r])) for r in routes if r != Route.COARSE)
    coarse_route = _own_or_fine(Route.COARSE, routes)
    by_block = jax.vmap(payoffs[coarse_route])(means[coarse_route])
    # The mean is taken about the fine value, so that payoffs which all agree give a difference of exactly 0.
    coarse = jax.tree.map(lambda centre, blocks: centre + (blocks - centre[None]).mean(axis=0), fine, by_block)
    return [fine, coarse, *antithetic]
