"""Checkpoints of earlier formats, as entries of the present one. A run with `steps=` is stored alike in all.

Version 2 lacks only the sampler's fingerprint and a joint fit's balance. A run does without the first, and measures the
second again.
"""

from typing import Any

import numpy as np

from .._jax.trees import resized
from .._sampling import counts
from .._sampling.moments import Moments
from .._sampling.replicates import REPLICATES
from .._search.draws import Batch

_STEPS = 256  # more step numbers than a round of version 1 took


def _under_way(stage: dict[str, Any]) -> Batch:
    """The draws so far of a stage, which version 1 held as a step under way."""
    carry, top = stage["carry"], len(stage["count"])
    sums = {
        name: resized(np.float64(a), top) for name, a in carry["partial" if carry["done"].any() else "seen"].items()
    }
    count, mean = resized(counts.to_number(carry["draws"]), top), sums["mean"] + sums["residue"]
    moments = Moments(count, mean, 0 * mean, sums["square"], sums["fourth"])
    return Batch.of(carry["x"].astype(float), moments, None, carry["x"].dtype)


def _can_be_pooled(batch: Batch, old: dict[str, Any]) -> bool:
    """A search for theta replayed its last round to learn where these draws were made, and their gain.

    The file has the point unless it repeats the round's start, and a gain shows in their covariance.
    """
    if "recipe" not in old:
        return True
    if np.allclose(batch.x, old["x"], rtol=2e-7, atol=0):
        return False
    if batch.square.ndim == 2 or batch.mean.shape[1] == 1 or old["region"]["reach"].size == 1:
        return True
    square, count = (sum(each[name][0] for each in old["batches"].values()) for name in ("square", "count"))
    ratios = np.linalg.eigvals(np.linalg.pinv(square / count) @ batch.square[0] / max(batch.count[0], 1))
    return bool((np.abs(np.log(np.abs(ratios) + 1e-300)) < 1).all())


def from_version_1(old: dict[str, Any]) -> dict[str, Any]:
    """A search keeps theta, its path, its pool and its cost. Its Jacobian is measured again, at no cost."""
    new: dict[str, Any] = {
        name: old[name] for name in ("stream", "start", "x", "scale", "spacing", "path") if name in old
    }
    new |= {"pilot": np.float64(old["effort"]), "taken": old["draws"], "calls": old["calls"] + _STEPS}
    count = REPLICATES * np.ceil(old["effort"] / REPLICATES / 4.0 ** np.arange(old["top"]))
    new["slope"] = {"x": old["x"], "count": count, "n": new["calls"]}
    if "first" in old:
        new["witness"] = old["first"]
    if "region" not in old:  # theta was still being located
        return new
    batches = list(old["batches"].values())
    if "stage" in old and (batch := _under_way(old["stage"])).count.any():
        new["taken"] = old["draws"] + resized(batch.count, len(old["draws"]))
        if _can_be_pooled(batch, old):
            batches.append(vars(batch))
    if recipe := old.get("recipe"):
        new["slope"] |= {"x": recipe["x"], "count": REPLICATES * recipe["count"]}
        new["spacing"] = np.maximum(recipe["ahead"], recipe["behind"])
    new["slope"]["count"] = new["slope"]["count"][: max(len(np.trim_zeros(each["count"], "b")) for each in batches)]
    return new | {"batches": {str(i): each for i, each in enumerate(batches)}}
