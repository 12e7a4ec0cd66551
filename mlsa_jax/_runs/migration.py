"""Checkpoints of earlier formats, turned into the entries of the present one, which `schema.py` lists.

A run with `steps=` is stored alike in all versions.

Version 2 lacks only the sampler's fingerprint and a joint fit's balance. A run does without the first, and measures the
second again. So its entries need no change.

Version 1 has another layout for a search, which then drew in rounds. These are its entries that are still of use:

    stream, start, x, scale, spacing, path    as in the present version
    effort, top     the points of a pilot's first level, and its number of levels
    draws, calls    the draws of each level and the step numbers used, before the round under way
    first           the draws by which the run knows its sampler
    region          the trust region, which is there once theta has been located
    batches         the pool
    stage           the stage under way, as the carry of a scan
    recipe          the point, the counts for one replicate and the differences of the Jacobian, if theta was sought
"""

import numpy as np

from .._jax.trees import resized
from .._sampling import counts
from .._sampling.moments import Moments
from .._sampling.replicates import REPLICATES
from .._search.batches import Batch
from .schema import BATCH, Entries

_UNCHANGED = "stream", "start", "x", "scale", "spacing", "path"
_STEPS_OF_A_ROUND = 256  # more step numbers than a round of version 1 took, so that no key is used twice
_PILOT_DECAY = 4.0  # by which a pilot's draws fall from one level to the next
_SAME_POINT = 2e-7  # a relative distance within the rounding of float32
_SAME_COVARIANCE = np.e  # the largest ratio of two variances that noise is taken to explain


def migrated(entries: Entries, version: int) -> Entries:
    """Return the entries of a file of this version, as the present version would hold them."""
    if version == 1 and "search" in entries:
        return entries | {"search": _search_of_version_1(entries["search"])}
    return entries


def _search_of_version_1(old: Entries) -> Entries:
    """Return a search's entries, with its theta, path, pool and cost. Its Jacobian is measured again, at no cost."""
    new = {name: old[name] for name in _UNCHANGED if name in old}
    new["pilot"] = np.float64(old["effort"])
    new["taken"] = old["draws"]
    new["calls"] = old["calls"] + _STEPS_OF_A_ROUND
    per_replicate = np.ceil(old["effort"] / REPLICATES / _PILOT_DECAY ** np.arange(old["top"]))
    jacobian = new["slope"] = {"x": old["x"], "count": REPLICATES * per_replicate, "n": new["calls"]}
    if "first" in old:
        new["witness"] = old["first"]
    if "region" not in old:  # theta was still being located
        return new

    batches = list(old["batches"].values())
    under_way = _batch_under_way(old["stage"]) if "stage" in old else None
    if under_way is not None and under_way.count.any():
        new["taken"] = old["draws"] + resized(under_way.count, len(old["draws"]))
        if _can_be_pooled(under_way, old):
            batches.append(BATCH.stored(under_way))
    new["batches"] = {str(position): batch for position, batch in enumerate(batches)}

    if "recipe" in old:
        recipe = old["recipe"]
        jacobian["x"] = recipe["x"]
        jacobian["count"] = REPLICATES * recipe["count"]
        new["spacing"] = np.maximum(recipe["ahead"], recipe["behind"])
    pooled_levels = max(len(np.trim_zeros(batch["count"], "b")) for batch in batches)
    jacobian["count"] = jacobian["count"][:pooled_levels]
    return new


def _batch_under_way(stage: Entries) -> Batch:
    """Return the draws so far of a stage, which version 1 held as a scan's step under way."""
    carry = stage["carry"]
    top = len(stage["count"])
    stored_sums = carry["partial"] if carry["done"].any() else carry["seen"]
    sums = {name: resized(np.float64(array), top) for name, array in stored_sums.items()}
    mean = sums["mean"] + sums["residue"]
    moments = Moments(
        count=resized(counts.to_number(carry["draws"]), top),
        mean=mean,
        residue=np.zeros_like(mean),
        square=sums["square"],
        fourth=sums["fourth"],
    )
    return Batch.of(carry["x"].astype(float), moments, None, carry["x"].dtype)


def _can_be_pooled(batch: Batch, old: Entries) -> bool:
    """Say whether the file tells where the draws of a stage under way were made, and that no matrix conditioned them.

    A search for theta learned both by replaying its last round. The file has the point unless that repeats the round's
    start. A matrix shows in the draws' covariance, which then differs from the pool's.
    """
    if "recipe" not in old:  # theta stays where it is
        return True
    if np.allclose(batch.x, old["x"], rtol=_SAME_POINT, atol=0):
        return False
    if batch.square.ndim == 2 or batch.mean.shape[1] == 1 or old["region"]["reach"].size == 1:
        return True
    pooled_square = sum(each["square"][0] for each in old["batches"].values())
    pooled_count = sum(each["count"][0] for each in old["batches"].values())
    relative_covariance = np.linalg.pinv(pooled_square / pooled_count) @ batch.square[0] / max(batch.count[0], 1)
    ratios = np.abs(np.linalg.eigvals(relative_covariance))
    return bool(((ratios > 1 / _SAME_COVARIANCE) & (ratios < _SAME_COVARIANCE)).all())
