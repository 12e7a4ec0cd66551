"""Short names for values and for code, by which a stored run, or another process, knows them."""

import hashlib
import re

import jax
import numpy as np

from .tracing import Traced
from .trees import PyTree, detach, is_float, is_traced


def digest(tree: PyTree) -> str:
    """Of a value that is traced, only the shape counts."""
    summary = hashlib.sha256()
    for leaf in jax.tree.leaves(tree):
        typed = hasattr(leaf, "dtype") and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)
        content = (
            b"" if is_traced(leaf) else (leaf := np.asarray(jax.random.key_data(leaf) if typed else leaf)).tobytes()
        )
        summary.update(str(leaf.shape).encode() + content)
    return summary.hexdigest()[:16]


def _text_of_code(tree: PyTree) -> str:
    """Return the jaxprs of the traced functions in a tree, without the addresses that differ between processes."""
    is_function = lambda node: isinstance(node, Traced)
    functions = filter(is_function, jax.tree.leaves(tree, is_function))
    return re.sub(r"0x[0-9a-f]+", "", "".join(str(each.program.jaxpr) for each in functions))


def exact_digest_of_code(tree: PyTree) -> str:
    """Return a digest of the traced functions in a tree, and of every bit of its numbers."""
    return digest((np.frombuffer(_text_of_code(tree).encode(), np.uint8), detach(tree)))


def digest_of_code(tree: PyTree) -> str:
    """Of the traced functions in a tree, and of its numbers.

    Those count to the precision of float32, since another processor may round them differently.
    """
    text = re.sub(r"\d+\.\d{7,}", lambda number: f"{float(number[0]):.6g}", _text_of_code(tree))
    with np.errstate(all="ignore"):
        rounded = lambda leaf: np.asarray(leaf, np.float32) if is_float(leaf) and not is_traced(leaf) else leaf
        return digest((np.frombuffer(text.encode(), np.uint8), jax.tree.map(rounded, detach(tree))))
