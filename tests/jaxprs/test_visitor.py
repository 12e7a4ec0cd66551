"""One module knows the structure of a jaxpr, and the analyses are cautious about what it does not know."""

import ast
import pathlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend.core import Primitive

import mlsa_jax
from mlsa_jax._jax import fingerprints, jaxprs, marks, memory, queries
from mlsa_jax._jax.dependence import Dependence, dependence_of_outputs
from mlsa_jax._jax.visitor import Interpreter

X = np.array([0.5, -1.5], np.float32)


def scanned(x):
    return lax.scan(lambda carry, row: ((carry[0] * x + row, carry[1] + 1), row), (x, 0), np.ones((3, 2), np.float32))


def looped(x):
    return lax.while_loop(lambda total: total < x[0] + 9, lambda total: total + jnp.sum(x * x), x[1])


KINDS = {
    "sin": (jnp.sin, jaxprs.Plain),
    "scatter": (lambda x: x.at[0].add(1.0), jaxprs.Plain),
    "jit": (jax.jit(lambda x: 2 * x), jaxprs.Call),
    "checkpoint": (jax.checkpoint(jnp.sin), jaxprs.Checkpoint),
    "scan": (scanned, jaxprs.Scan),
    "while": (looped, jaxprs.While),
    "cond": (lambda x: lax.cond(x[0] > 0, jnp.sin, jnp.cos, x), jaxprs.Cond),
    "custom_jvp": (jax.nn.relu, jaxprs.CustomRule),
    "custom_vmap": (jax.custom_batching.sequential_vmap(jnp.sin), jaxprs.CustomRule),
    "reduce": (lambda x: lax.reduce(x, 0.0, lambda a, b: a + 2 * b, [0]), jaxprs.Unknown),
}


def last_operation(function):
    return list(jaxprs.operations_of(jax.make_jaxpr(function)(X)))[-1]


@pytest.mark.parametrize("name", KINDS)
def test_each_of_jaxs_operations_is_known_by_its_kind(name):
    """A release of JAX that renames a primitive or a parameter fails here, and would otherwise only be slower."""
    function, kind = KINDS[name]
    assert type(last_operation(function)) is kind


class Rebuilding(Interpreter):
    """The interpreter that takes every call, loop and branch apart, and puts it together again."""

    def function_of(self, jaxpr):
        return lambda *inputs: self.walk(jaxpr, inputs, jaxprs.constants_of(jaxpr))

    def control(self, operation, operands):
        return operation.apply_with(list(map(self.function_of, operation.bodies)), operands)


@pytest.mark.parametrize("name", ["jit", "checkpoint", "scan", "while", "cond"])
def test_an_operation_with_its_own_bodies_computes_the_same(name):
    function, _ = KINDS[name]
    rebuilt = Rebuilding().function_of(jax.make_jaxpr(function)(X))
    found, expected = jax.jit(lambda x: (rebuilt(x), jax.tree.leaves(function(x))))(X)
    jax.tree.map(np.testing.assert_array_equal, found, expected)


def test_a_scans_operands_are_told_apart():
    operation = last_operation(scanned)
    shapes = list(map(jaxprs.shape_of, operation.inputs))
    assert operation.split(shapes) == ([(2,)], [(2,), ()], [(3, 2)])


def test_a_known_primitive_without_its_usual_parameters_is_unknown():
    equation = last_operation(scanned).equation
    renamed = {f"new_{name}": value for name, value in equation.params.items()}
    operation = jaxprs.operation_of(equation.replace(params=renamed))
    assert type(operation) is jaxprs.Unknown
    assert len(operation.bodies) == 1


novel_p = Primitive("novel")
novel_p.def_abstract_eval(lambda aval, **_: aval)


def with_novel_operation(inner):
    """Return the jaxpr of a primitive that the visitor has never met, which holds `inner` as two bodies."""
    body = jax.make_jaxpr(inner)(X)
    return jax.make_jaxpr(lambda x: novel_p.bind(x, stages=(body, body)))(X)


def test_the_numbers_inside_an_unknown_operation_are_code():
    def fingerprint(factor):
        survey = fingerprints.survey(with_novel_operation(lambda x: factor * x), orders=0)
        assert not survey.constants.packed()
        return survey.description.fingerprint

    assert fingerprint(2.0) == fingerprint(2.0) != fingerprint(3.0)
    assert fingerprint(2 * X) == fingerprint(2 * X) != fingerprint(3 * X)


def test_an_unknown_operation_may_hide_a_jump():
    (flags,) = dependence_of_outputs(with_novel_operation(jnp.sign), [Dependence.MOVES | Dependence.RANDOM])
    assert Dependence.BRANCHES | Dependence.ANYWHERE in flags


def test_a_linear_solve_hides_none():
    jaxpr = jax.make_jaxpr(lambda x: jnp.linalg.solve(jnp.eye(2), x))(X)
    assert dependence_of_outputs(jaxpr, [Dependence.MOVES]) == [Dependence.MOVES]


def test_the_bodies_of_an_unknown_operation_are_searched_and_measured():
    jaxpr = with_novel_operation(lambda x: jnp.arctan(jnp.tile(x, 1000)))
    assert queries.has_arctangent(jaxpr)
    assert memory.peak(jaxpr) >= 1000 * X.nbytes


@pytest.mark.parametrize("mark", [*marks.Label, marks.UsualRounds(usual=3, most=27)])
def test_a_mark_is_read_back_under_vmap_and_a_derivative(mark):
    function = marks.marked(jnp.sin, mark)
    for transformed in function, jax.vmap(function), lambda x: jax.jvp(function, [x], [x]):
        assert last_operation(transformed).mark == mark
    assert last_operation(jax.jit(lambda x: x + 1)).mark is None


def test_no_other_folder_reads_a_jaxpr():
    package = pathlib.Path(mlsa_jax.__file__).parent
    for path in set(package.rglob("*.py")) - set(package.glob("_jax/*.py")):
        source = path.read_text()
        attributes = {node.attr for node in ast.walk(ast.parse(source)) if isinstance(node, ast.Attribute)}
        assert not attributes & {"eqns", "invars", "outvars", "primitive"}, path
        assert "jax.extend" not in source, path
