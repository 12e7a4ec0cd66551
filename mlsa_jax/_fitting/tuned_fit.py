"""A fit with a tuned method: one scan, which `jit`, `vmap` and `grad` can take."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._derivatives.choices import Implicit
from .._derivatives.fits import differentiable
from .._derivatives.supply import Supply
from .._jax import caches
from .._jax.digests import digest
from .._jax.trees import detach, is_traced
from .._linearize.optimality import LeastSquares
from .._problem.layout import Layout
from .._problem.status import Status
from .._runs.session import Options, shape_of
from .._runs.solution import Constraints, Ending, History, State, Tally
from .._sampling import counts, keys
from .._schemes.loop import Carry, Loop, Row, scan
from .._schemes.methods import BURN_IN, TunedFit
from .._schemes.scheme import Scheme
from .calibration import Calibration
from .conclusion import conclude, unless_lost
from .gauss_newton import BATCHES, Batches, GaussNewton
from .inference import Evidence, infer, unless
from .targets import Fitting, Weighting, known

STEPS = BURN_IN + BATCHES


def _check(method: TunedFit, given: Fitting, steps: int, options: Options) -> None:
    if steps < STEPS:
        raise ValueError(
            f"steps is {steps}, but a tuned fit needs {STEPS} to settle and for its error bars. Give tuned.steps."
        )
    tuned, asked = (np.size(method.scale), np.size(method.errors)), (given.x.size, given.sampler.size)
    if tuned != asked:
        raise ValueError(f"The method was tuned for (parameters, targets) = {tuned}, not {asked}. Tune it again.")
    unused = {"budget": options.budget < np.inf, "rarest": options.rarest, "resume": options.resume}
    for name in (name for name, value in (unused | {"checkpoint": options.checkpoint.is_kept}).items() if value):
        raise ValueError(
            f"A tuned fit is one short run of given draws, so {name} cannot apply. Give it with tol=, and no method."
        )


@caches.jit
def _run(loop: Loop, record: bool, layout: Layout, rows: Row, carry: Carry, weighting: Weighting) -> tuple[Any, ...]:
    carry, _, history = scan(loop, record, rows, loop.checked(carry))
    found, domain = conclude(loop.gain, loop.field, carry), loop.field.domain
    is_finite = jnp.array(
        [jnp.isfinite(each).all() for each in jax.tree.leaves((loop.gain.optimality.target, weighting))]
    ).all()
    endings = {
        Status.NOT_FINITE: ~is_finite,
        Status.DIVERGED: ~found.has_converged & (found.is_regular | jnp.isfinite(found.linear.x).all()),
        Status.SINGULAR: ~found.is_regular,
    }
    status = jnp.select(list(endings.values()), list(map(jnp.int32, endings)), jnp.int32(Status.OK))
    status = jnp.where((carry.status != Status.OK) & is_finite, carry.status, status)
    linear = unless_lost(found, carry.x, carry.status == Status.OK)
    inference = None
    if weighting.has_covariance:
        face = dataclasses.replace(linear, curvature=None).face(domain, layout.dtype)
        both = [jnp.concatenate([e.rows, e.bias[None]]) for e in (linear.theta_errors, linear.value_errors) if e]
        evidence = Evidence(
            linear.x,
            linear.jacobian,
            linear.value - loop.gain.optimality.target,
            face,
            both[0],
            both[1],
            np.zeros((0, layout.size)),
            np.zeros(layout.size, bool),
        )
        inference = unless(status != Status.OK, infer(evidence, weighting, layout))
    return carry, history, linear.with_known_errors(status == Status.OK), found.stencil, status, inference


def tuned_fit(given: Fitting, method: Any, steps: int, options: Options, derivative: Implicit) -> Calibration:
    sampler, layout, dtype, hardware = given.sampler, given.sampler.layout, given.sampler.layout.dtype, options.hardware
    if isinstance(method, TunedFit):
        _check(method, given, steps, options)
    scheme = Scheme(
        sampler.problem, layout, given.x, method, steps, hardware, top_level=options.top_level, outputs=sampler
    )
    x, target, weighting = detach((given.x, given.target, given.weighting.cast(dtype)))
    plan = dataclasses.replace(method, weighting=None)
    gain = GaussNewton(plan, x, LeastSquares(known(target, weighting.weights), weighting.weights), hardware)
    loop, stream = detach(dataclasses.replace(scheme.loop(), gain=gain)), keys.stream(given.seed, keys.Purpose.STEPS)
    carry = Carry.start(stream, x, loop.buckets.top, sampler.size, False, Batches.empty(x.size, sampler.size, dtype))
    identity = {"solver": "calibrate with steps", "theta": shape_of(layout)}
    inputs = lambda: {"problem": sampler.digest(range(1, scheme.top + 1)), "fit": digest((gain, stream, steps))}
    options.agree(sampler, lambda: identity | inputs())
    (rows,) = scheme.rows(steps, loop.buckets.top)
    carry, history, found, stencil, status, inference = _run(loop, options.history, layout, rows, carry, weighting)

    each = np.zeros(loop.buckets.top)
    each[: len(method.slope_draws)] = np.ceil(method.slope_draws) * x.size * (1 if method.spacing is None else 2)
    tally = lambda draws, n: Tally(counts.add(draws, counts.from_number(n * each)), tuple(loop.costs.tolist()))
    points = counts.to_number(carry.draws[0], dtype) * float(loop.field.hierarchy.points[0])
    step = jnp.where(carry.status != Status.OK, carry.step + 1, 0)
    fit = Calibration(
        _x=found.x,
        _stderr=found.theta_errors.stderr,
        _bias=abs(found.theta_errors.bias),
        _ending=Ending(status, step, carry.level, dtype.type(np.nan), points),
        _tally=tally(carry.draws, steps + 2 * x.size),
        state=State(dataclasses.replace(carry, optimizer=None), x, tuple(identity.items())),
        _layout=layout,
        _notes=(),
        history=history and History(history[0], tally(history[1], np.arange(1, steps + 1)[:, None]), layout),
        _force=found.multiplier,
        _edge=found.x,
        _constraints=Constraints.of(loop.field.domain, found.x),
        _fitted=found.value,
        _target=target,
        _weighting=weighting,
        _fitted_stderr=found.value_errors.stderr,
        _fitted_bias=abs(found.value_errors.bias),
        _directions=np.zeros((0, x.size), dtype),
        _inference=inference,
        _outputs=sampler.output,
        _shares=given.shares,
        _labels=given.labels,
    )
    if scheme.sampler.is_traced or is_traced((given.target, given.weighting.weights)):
        field = scheme.field(reverse=True) if scheme.sampler.is_traced else loop.field
        draws = counts.to_number(carry.draws[: scheme.top], dtype)
        supply = Supply.of(field, draws, derivative.effort, stream, hardware)
        fit = differentiable(
            fit, field, supply, found, stencil, status == Status.OK, (given.target, given.weighting.weights)
        )
    fit._warn_if_failed()
    return fit
