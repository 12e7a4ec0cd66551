"""Short names for values and for code, by which a stored run, or another process, knows them.

A fingerprint holds objects of one process. A digest is a string, made from the bytes of arrays and from the text that
JAX prints for a jaxpr. Checkpoints store digests, so what goes into one must not change.
"""

import hashlib
import re

import jax
import numpy as np

from .fingerprints import Rules
from .queries import has_foreign_code, holds_arrays
from .tracing import Program, traced_functions
from .trees import Array, PyTree, detach, is_float, is_key, is_traced

_LENGTH = 16  # hexadecimal digits of a digest, which are 64 bits
_BLOCK_BYTES = 1 << 20  # that are copied at once, which fit in a processor's cache


def digest(tree: PyTree) -> str:
    """Return a digest of the shapes and bytes of a pytree's leaves. Of a leaf that is traced, only the shape counts."""
    summary = hashlib.sha256()
    for leaf in jax.tree.leaves(tree):
        if is_traced(leaf):
            summary.update(str(leaf.shape).encode())
        else:
            array = np.asarray(jax.random.key_data(leaf) if is_key(leaf) else leaf)
            summary.update(str(array.shape).encode())
            for block in _blocks(array):
                summary.update(block.tobytes())
    return summary.hexdigest()[:_LENGTH]


def _blocks(array: np.ndarray) -> list[np.ndarray]:
    """Return views of an array's rows whose bytes, in turn, are its own. So a large one is never copied whole."""
    if array.nbytes <= _BLOCK_BYTES:
        return [array]
    return np.array_split(array, min(len(array), array.nbytes // _BLOCK_BYTES))


def exact_digest_of_code(tree: PyTree) -> str:
    """Return a digest of the traced functions in a pytree, and of every bit of its numbers."""
    return digest((_as_array(_text_of_code(tree)), detach(tree)))


def digest_of_code(tree: PyTree) -> str:
    """Return a digest of the traced functions in a pytree, and of its numbers.

    The numbers count to the precision of float32, since another processor may round them differently. In the text of
    the code, that is taken to be six digits.
    """
    text = re.sub(r"\d+\.\d{7,}", lambda number: f"{float(number[0]):.6g}", _text_of_code(tree))
    with np.errstate(all="ignore"):  # a number may be too large for float32
        return digest((_as_array(text), jax.tree.map(_in_float32, detach(tree))))


def hides_code(program: Program, *, is_differentiated: bool) -> bool:
    """Say whether a program's results may depend on something that its text, and so its digest, does not show.

    The text shows no foreign code, no derivative rule, and no values of arrays that were left inside the program.
    """
    uses_rules = Rules.LIVE in program.rules or (is_differentiated and Rules.KEPT in program.rules)
    return uses_rules or has_foreign_code(program.jaxpr) or holds_arrays(program.jaxpr)


def _text_of_code(tree: PyTree) -> str:
    """Return the jaxprs of the traced functions in a pytree, without the addresses that differ between processes."""
    text = "".join(str(function.program.jaxpr) for function in traced_functions(tree))
    return re.sub(r"0x[0-9a-f]+", "", text)


def _as_array(text: str) -> np.ndarray:
    """Return the bytes of a text as a vector."""
    return np.frombuffer(text.encode(), np.uint8)


def _in_float32(leaf: Array) -> Array:
    """Return a concrete array of floats rounded to float32, and any other leaf as it is."""
    return np.asarray(leaf, np.float32) if is_float(leaf) and not is_traced(leaf) else leaf
