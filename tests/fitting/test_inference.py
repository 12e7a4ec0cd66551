"""What a fit says of its parameters, against the textbook's linear model and NIST's certified values."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.stats
from toys import key

import mlsa_jax as mlsa
from mlsa_jax._api.arguments import point_of
from mlsa_jax._fitting.targets import Fitting
from mlsa_jax._linearize.conditioning import is_well_conditioned
from mlsa_jax._linearize.weights import rank, weighed
from mlsa_jax._sampling.flat_sampler import OutputKind
from mlsa_jax._sampling.sampler import Sampler

X = np.array([[1.0, 0, 0], [1, 1, 1], [1, 2, 4], [1, 3, 9], [1, 4, 16], [1, 5, 25]])
Y = np.array([0.9, 2.4, 2.6, 4.5, 4.7, 6.6])
SD = np.array([0.2, 0.3, 0.3, 0.4, 0.5, 0.5])
C = np.outer(SD, SD) * 0.6 ** np.abs(np.subtract.outer(np.arange(6), np.arange(6)))
LABELS = list("abcdef")


def linear(theta, key, level, design, noise):
    return design @ theta + noise * jax.random.normal(key, (len(design),))


def problem(design=X, noise=0.05, **options):
    return mlsa.Problem(linear, args=(design, noise), max_level=1, **options)


def fit(target=Y, of=None, tol=0.01, **options):
    return mlsa.calibrate(of or problem(), target, np.ones(3), tol=tol, key=key(0), **options)


def textbook(weights, covariance, design=X, target=Y):
    """The estimate, its sandwich covariance, and Hansen's statistic at the efficient estimate."""
    gain = np.linalg.pinv(weights @ design) @ weights
    white = np.linalg.inv(np.linalg.cholesky(covariance))
    return gain @ target, gain @ covariance @ gain.T, np.linalg.lstsq(white @ design, white @ target)[1][0]


MIXING = np.triu(np.ones((6, 6))) / 3


@pytest.mark.parametrize(
    ("weights", "covariance", "as_matrix"),
    [
        (None, C, np.linalg.inv(np.linalg.cholesky(C))),
        (None, SD**2, np.diag(1 / SD)),
        (np.arange(1.0, 7), C, np.diag(np.arange(1.0, 7))),
        (MIXING, C, MIXING),
    ],
)
def test_the_sandwich_and_the_test_are_those_of_the_linear_model(weights, covariance, as_matrix):
    found = fit(weights=weights, target_covariance=covariance)
    theta, sandwich, statistic = textbook(as_matrix, np.diag(covariance) if covariance.ndim == 1 else covariance)
    inference, stderr = found.inference, np.sqrt(sandwich.diagonal())
    assert found.ok and not inference.marks and inference.degrees_of_freedom == 3
    assert (np.abs(found.theta - theta) < 4 * np.hypot(found.stderr, found.bias)).all()
    np.testing.assert_allclose(inference.covariance, sandwich, rtol=1e-3)
    np.testing.assert_allclose(
        inference.interval(0.9), np.asarray(found.theta) + np.outer([-1.6449, 1.6449], stderr), atol=1e-3
    )
    np.testing.assert_allclose(inference.j_statistic, statistic, rtol=0.01)
    np.testing.assert_allclose(inference.p_value, scipy.stats.chi2.sf(inference.j_statistic, 3), rtol=1e-5)
    np.testing.assert_allclose(found.rms, np.sqrt(np.mean((as_matrix @ found.residuals) ** 2)), rtol=1e-4)


def test_the_simulations_error_is_added_and_tol_is_in_standard_deviations():
    found = fit(of=problem(noise=60.0), target_covariance=C, tol=0.5)
    white = np.linalg.inv(np.linalg.cholesky(C))
    _, sandwich, _ = textbook(white, C)
    np.testing.assert_allclose(found.inference.stderr**2, sandwich.diagonal() + found.stderr**2, rtol=1e-3)
    assert (found.stderr**2 > 0.02 * sandwich.diagonal()).all()
    assert 0.35 < np.sqrt(np.sum((white * np.asarray(found.fitted_stderr)) ** 2) / 6) <= 0.5


def test_nists_certified_standard_deviations_of_danwood():
    """Daniel and Wood (1980), as certified by NIST's Statistical Reference Datasets."""
    x, y = [1.309, 1.471, 1.490, 1.565, 1.611, 1.680], [2.138, 3.421, 3.597, 4.340, 4.882, 5.660]
    law = lambda b, key, level: b[0] * jnp.array(x) ** b[1] * (1 + 0.01 * jax.random.normal(key, (6,)))
    found = mlsa.calibrate(
        mlsa.Problem(law, max_level=1), y, np.array([1.0, 5.0]), target_covariance="residuals", tol=1e-4, key=key(0)
    )
    np.testing.assert_allclose(found.inference.stderr, [1.8281973860e-02, 5.1726610913e-02], rtol=0.01)
    np.testing.assert_allclose(found.inference.interval()[1] - found.theta, 2.7764 * found.inference.stderr, rtol=1e-3)
    assert np.isnan(found.inference.p_value) and "4 degrees" in " ".join(found.summary().split())


@pytest.mark.extended
def test_evans_simulated_moments():
    """The mean and variance of test scores under a normal law cut to [0, 450] (Evans, Computational Methods)."""
    mean, variance = 341.908696, 7827.997292

    def moments(theta, key, level):
        low, high = (jax.scipy.special.ndtr((edge - theta["mu"]) / theta["sigma"]) for edge in (0.0, 450.0))
        score = theta["mu"] + theta["sigma"] * jax.scipy.special.ndtri(low + (high - low) * jax.random.uniform(key))
        return {"mean": score, "variance": (score - mean) ** 2}

    target = pd.Series({"variance": variance, "mean": mean})
    found = mlsa.calibrate(
        mlsa.Problem(moments, max_level=1, domain=mlsa.Box(1.0, 2000.0)),
        target,
        {"mu": 400.0, "sigma": 70.0},
        target_covariance=pd.Series({"mean": variance / 161, "variance": 4 * variance**2 / 161}),
        tol=0.004,
        key=key(0),
    )
    assert found.ok and found.inference.degrees_of_freedom == 0 and "no J-test" in found.summary()
    for name, exact in ("mu", 622.045), ("sigma", 198.721):
        assert abs(found.theta[name] - exact) < 4 * found.stderr[name] < 0.01 * exact


def test_parameters_on_a_bound_fixed_or_undetermined_have_no_false_interval():
    design = np.column_stack([X, X[:, 0], np.sin(np.arange(6)), np.cos(np.arange(6))])
    held = problem(design, domain=mlsa.Box(np.array([-9, -9, 0.2, -9, -9, -9]), 9)).fix({4: 0.0})
    with pytest.warns(mlsa.MLSAWarning, match="undetermined"):
        found = mlsa.calibrate(held, Y, np.ones(6), target_covariance=C, tol=0.01, key=key(0))
    inference, (lower, upper) = found.inference, map(np.asarray, found.inference.interval())
    marks = {"theta[0]": "undetermined", "theta[2]": "on a bound", "theta[3]": "undetermined", "theta[4]": "fixed"}
    assert inference.marks == marks and all(mark in found.summary() for mark in marks.values())
    np.testing.assert_array_equal(np.asarray(inference.stderr)[[0, 2, 3, 4]], [np.inf, np.nan, np.inf, 0])
    np.testing.assert_array_equal([lower[[0, 2, 4]], upper[[0, 2, 4]]], [[-9, np.nan, 0], [9, np.nan, 0]])
    white = np.linalg.inv(np.linalg.cholesky(C))
    _, sandwich, statistic = textbook(white, C, design[:, [0, 1, 5]], Y - 0.2 * X[:, 2])
    np.testing.assert_allclose(inference.covariance[np.ix_([1, 5], [1, 5])], sandwich[1:, 1:], rtol=1e-3)
    np.testing.assert_allclose([inference.j_statistic, inference.degrees_of_freedom], [statistic, 3], rtol=0.01)


@pytest.mark.extended
def test_inference_keeps_to_an_equation():
    found = fit(of=problem(domain=mlsa.Polytope(None, None, [[1, 2, 0]], [3])), target_covariance=C)
    basis, white = np.array([[-2, 0], [1, 0], [0, 1]]), np.linalg.inv(np.linalg.cholesky(C))
    _, sandwich, statistic = textbook(white, C, X @ basis, Y - 3 * X[:, 0])
    np.testing.assert_allclose(found.inference.covariance, basis @ sandwich @ basis.T, rtol=1e-3)
    np.testing.assert_allclose(found.inference.j_statistic, statistic, rtol=0.01)
    assert found.inference.degrees_of_freedom == 4


def test_a_singular_covariance_is_refused_as_a_weighting_and_handled_beside_one():
    twice = [0, 1, 2, 3, 4, 5, 2]
    arguments = {"target": Y[twice], "of": problem(X[twice]), "target_covariance": C[np.ix_(twice, twice)]}
    with pytest.raises(ValueError, match=r"singular.*row 6 is a combination"):
        fit(**arguments)
    found = fit(**arguments, weights=1.0)
    _, sandwich, statistic = textbook(np.diag([1, 1, 2**0.5, 1, 1, 1]), C)
    np.testing.assert_allclose(found.inference.covariance, sandwich, rtol=1e-3)
    np.testing.assert_allclose([found.inference.j_statistic, found.inference.degrees_of_freedom], [statistic, 3], 0.01)
    arguments["target_covariance"] += 1e-9 * np.eye(7)
    with pytest.warns(mlsa.MLSAWarning, match=r"nearly singular.*row 6"):
        fit(**arguments | {"of": problem(X[twice], 0.0)})


@pytest.mark.parametrize("how", [{"weights": [1, 0, 1, 1, 1, 1.0]}, {}])
def test_a_missing_target_with_no_weight_is_left_out(how):
    kept, missing = [0, 2, 3, 4, 5], np.arange(6) == 1
    found = fit(np.where(missing, np.nan, Y), target_covariance=np.where(missing, np.inf, 1.0), **how)
    theta, sandwich, statistic = textbook(np.eye(5), np.eye(5), X[kept], Y[kept])
    np.testing.assert_allclose(found.theta, theta, atol=1e-3)
    np.testing.assert_allclose(found.inference.covariance, sandwich, rtol=1e-3)
    np.testing.assert_allclose([found.inference.j_statistic, 5 * found.rms**2], statistic, rtol=0.01)


def test_labels_align_everything_and_reach_the_report():
    target, covariance = pd.Series(Y, LABELS), pd.DataFrame(C, LABELS, LABELS)
    mixed = covariance.loc[list("fbdace"), list("cabfed")]
    start = pd.Series(1.0, ["level", "slope", "<bend>"])
    plain = fit(weights=1 / SD, target_covariance=C)
    for of, given in (problem(), target), (problem(labels=LABELS), target[::-1]):
        found = mlsa.calibrate(
            of, given, start, weights=pd.Series(1 / SD, LABELS)[::-1], target_covariance=mixed, tol=0.01, key=key(0)
        )
        np.testing.assert_array_equal(found.inference.covariance, plain.inference.covariance)
        np.testing.assert_array_equal(found.residuals, plain.residuals)
    report, worst = found.summary(residuals=1), LABELS[np.argmax(np.abs(found.residuals / SD))]
    assert f"\n{worst}  " in report and "\nslope " in report and f"J = {found.inference.j_statistic:.4g}" in report
    assert f"{found.inference.correlation[1, 0]:.3f}" in report and f"{found.inference.stderr[1]:.3g}" in report
    assert report._repr_html_().count("<table>") == 3 and "&lt;bend&gt;" in report._repr_html_()


def changed(matrix, row, column, value, both=True):
    matrix = matrix.copy()
    matrix[row, column] = value
    matrix[column, row] = value if both else matrix[column, row]
    return matrix


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"target_covariance": changed(C, 1, 4, 0.01, False)}, "not symmetric: column 4 of row 1"),
        ({"target_covariance": changed(C, 2, 3, -0.12)}, "not positive semi-definite: with row 3"),
        ({"target_covariance": changed(C, 2, 3, np.nan)}, r"\[2, 3\] is nan \(row 2, column 3\)"),
        ({"target_covariance": changed(C, 4, 4, -1.0)}, r"is -1.0 \(row 4\)"),
        ({"target_covariance": [1, 1, 0, 1, 1, 1]}, r"is 0.0 \(row 2\).*inverted"),
        ({"target_covariance": C[:5, :5]}, r"shape \(5, 5\).*6 outputs, so row 5"),
        ({"target_covariance": np.ones(7)}, "7 rows.*row 6"),
        ({"target_covariance": "residual"}, '"residuals"'),
        ({"target_covariance": "residuals", "weights": [1, 1, 1, 0, 0, 0]}, "3 rows have a weight and 3 parameters"),
        ({"weights": np.ones((6, 5))}, r"shape \(6, 5\)"),
        ({"target": pd.Series([1, 2, np.nan, 4, 5, 6], LABELS), "target_covariance": C}, "row 2, labelled 'c'.*weight"),
        ({"target": pd.Series(Y, LABELS), "weights": pd.Series(1.0, list("abcdeg"))}, "lacks the label 'f'.*row 5"),
        ({"target": pd.Series(Y, list("aabbcc")), "weights": pd.Series(1.0, list("abcabc"))}, "repeats the label 'a'"),
        (
            {"weights": pd.Series(1.0, LABELS[::-1]), "target_covariance": pd.Series(1.0, LABELS)},
            "different orders, and target has none",
        ),
        (
            {"target": pd.Series(Y, LABELS)[::-1], "of": problem(pd.DataFrame(X, LABELS))},
            "in args, but in another order: row 0 is labelled 'f'",
        ),
    ],
)
def test_bad_input_names_the_cause_and_the_row(arguments, words):
    with pytest.raises(ValueError, match=words):
        fit(**arguments)


def test_the_inverse_covariance_as_weights_gets_a_warning_and_no_covariance_gets_no_inference():
    with pytest.warns(mlsa.MLSAWarning, match="counts twice"):
        fit(weights=np.linalg.inv(C), target_covariance=C)
    with pytest.raises(ValueError, match="Give calibrate a target_covariance"):
        _ = (found := fit()).inference
    assert "simulation's alone" in found.summary()


@pytest.mark.extended
def test_the_derivative_in_a_weighting_matrix_and_in_a_covariance():
    def exact(weights):
        return jnp.linalg.lstsq(weights @ X, weights @ Y)[0][1]

    whitened = lambda covariance: jnp.linalg.inv(jnp.linalg.cholesky((covariance + covariance.T) / 2))
    found = jax.grad(lambda weights: fit(weights=weights).theta[1])(jnp.asarray(MIXING))
    np.testing.assert_allclose(found, jax.grad(exact)(jnp.asarray(MIXING)), atol=3e-3)
    found = jax.grad(lambda covariance: fit(target_covariance=covariance).theta[1])(jnp.asarray(C))
    np.testing.assert_allclose(found, jax.grad(lambda c: exact(whitened(c)))(jnp.asarray(C)), atol=0.03)


def test_degrees_of_freedom_count_what_is_independent():
    kept, white = [0, 2, 3, 4, 5], np.eye(6) - 1 / 6
    found = fit(target_covariance=changed(C, 1, 1, np.inf)).inference
    statistic = textbook(np.eye(5), C[np.ix_(kept, kept)], X[kept], Y[kept])[2]
    np.testing.assert_allclose([found.j_statistic, found.degrees_of_freedom], [statistic, 2], rtol=0.01)
    assert (
        fit(of=problem().fix({0: 0.0}), weights=white, target_covariance="residuals").inference.degrees_of_freedom == 3
    )


def test_a_parameter_that_only_an_equation_determines_has_its_error():
    of = problem(X * [1e-4, 1, 1], domain=mlsa.Polytope(None, None, [[1, 1, 0]], [2]))
    found = fit(of=of, target_covariance=C).inference
    assert not found.marks and abs(found.stderr[0] / found.stderr[1] - 1) < 0.01


def test_columns_that_were_made_from_arrays_or_looked_up_elsewhere_need_their_order_stated():
    target, weights = pd.Series(Y, [3, 1, 0, 2, 5, 4], name="y"), np.arange(1.0, 7)
    expected = fit(weights=weights).theta
    for given in pd.Series(weights), pd.Series(weights, [0.5, 0.5, 1, 1, 1.5, 1.5], name="by maturity"):
        with pytest.raises(ValueError, match=r"to_numpy\(\) to match them by position"):
            fit(target, weights=given)
        np.testing.assert_array_equal(fit(target, weights=given.to_numpy()).theta, expected)
    column = pd.Series(weights, target.index, name="w").sort_index()
    np.testing.assert_array_equal(fit(target, weights=column).theta, expected)


def weighting(covariance, weights=None):
    """Return what `calibrate` makes of a covariance, before it draws."""
    size = len(covariance)
    linear = problem(np.ones((size, 3)))
    layout, x, seed = point_of(linear, np.ones(3), key(0))
    return Fitting.of(Sampler(linear, layout, OutputKind.ANY), x, seed, np.zeros(size), weights, covariance).weighting


def random_covariance(size):
    """Return a well conditioned covariance with one strong common factor, of targets in very different units."""
    rng = np.random.default_rng(0)
    draws = rng.normal(size=(size, 2 * size)) + rng.normal(size=(1, 2 * size))
    return np.cov(draws * 10 ** rng.uniform(-6, 6, size=(size, 1)))


@pytest.mark.parametrize("weights", [None, 1.0, np.triu(np.ones((200, 200)))], ids=["efficient", "vector", "matrix"])
def test_a_sound_covariance_is_whitened_with_no_eigenvalues(weights, monkeypatch):
    for name in "eigh", "eigvalsh", "svd", "pinv":
        monkeypatch.delattr(np.linalg, name)
    covariance = random_covariance(200)
    found = weighting(covariance, weights)
    whitener = found.weights if weights is None else found.whitener
    np.testing.assert_allclose(whitener @ covariance @ whitener.T, np.eye(200), atol=1e-10)
    assert rank(found.weights) == 200


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("shape_of", [np.tril, np.triu, np.asarray])
def test_large_weights_multiply_rows_alike_whatever_their_zeros_and_their_order(shape_of, order):
    rng = np.random.default_rng(0)
    weights = np.asarray(shape_of(rng.normal(size=(1024, 1024))), order=order)
    rows = rng.normal(size=(2, 16, 1024))
    np.testing.assert_allclose(weighed(weights, rows), rows @ weights.T, atol=1e-10)


@pytest.mark.parametrize(("condition", "is_good"), [(1, True), (5e5, True), (1.01e6, False), (1e12, False)])
def test_the_bracket_of_a_condition_number(condition, is_good):
    for values in np.geomspace(1, condition, 500), np.append(np.ones(499), 1 / condition):
        assert is_well_conditioned(values.__mul__, values.__rtruediv__, size=500, limit=1e6) == is_good


def test_one_nearly_repeated_target_among_many_is_found():
    with pytest.warns(mlsa.MLSAWarning, match=r"nearly singular.*row 202 is all but"):
        weighting(changed(np.eye(300), 200, 202, 1 - 1e-6))


@pytest.mark.parametrize("weights", [None, 1.0])
def test_a_traced_covariance_gives_the_hosts_weighting_or_nan(weights):
    traced = jax.jit(lambda covariance: weighting(covariance, weights))
    found = traced(C)
    whitener = found.weights if weights is None else found.whitener
    np.testing.assert_allclose(whitener @ C @ whitener.T, np.eye(6), atol=1e-4)
    np.testing.assert_allclose(found.weights, weighting(C, weights).weights, atol=1e-4)
    for faulty in changed(C, 1, 4, 0.01, False), changed(C, 2, 3, -0.12):
        assert np.isnan(traced(faulty).correlation).all()
    assert np.isnan(traced(np.ones((6, 6))).correlation).all() == (weights is None)


def test_a_report_of_many_parameters_has_the_strongest_correlations():
    design = np.random.default_rng(0).normal(size=(30, 12))
    design[:, 9] += 5 * design[:, 2]
    found = mlsa.calibrate(problem(design), np.zeros(30), np.ones(12), target_covariance=1.0, tol=0.1, key=key(0))
    table = found.summary().split("Strongest correlations")[1].split("\n\n")[0].splitlines()
    assert len(table) == 13 and table[3].startswith("theta[2], theta[9]")


def noisy_design(theta, key, level, design):
    of_slopes, of_value = jax.random.split(key)
    return (design + 2 * jax.random.normal(of_slopes, design.shape)) @ theta + 0.3 * jax.random.normal(of_value, (8,))


@pytest.mark.filterwarnings("ignore:The targets leave")
def test_a_direction_that_the_first_jacobians_hardly_show_is_solved_along():
    """Where theta is held still along it, its simulation error is a hundredth of its distance from the optimum."""
    times = np.linspace(-1, 1, 8)
    design = np.stack([np.ones(8), 1 + 0.05 * times], axis=1)
    target = design @ [0.03, -0.02] + 0.03 * np.cos(5 * times)
    best = np.linalg.lstsq(design, target)[0]
    problem = mlsa.Problem(noisy_design, args=(design,), max_level=1)
    options = {"target_covariance": 0.03**2, "tol": 0.5}
    fits = [mlsa.calibrate(problem, target, np.zeros(2), key=key(seed), **options) for seed in range(10)]
    for fit in fits:
        assert fit.ok
        np.testing.assert_array_less(np.abs(fit.theta - best), 4 * np.hypot(fit.stderr, fit.bias))
    assert sum(len(fit.undetermined) for fit in fits) <= 3  # whose errors are infinite
