import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, sparse

from jdse.sparse import factorise, make_design, native, selected_inverse, solve, sweeps

pytestmark = pytest.mark.usefixtures("float64")

needs_compiler = pytest.mark.skipif(not native.compiler(), reason="there is no C compiler")


@pytest.fixture(
    scope="module", autouse=True, params=[pytest.param("C", marks=needs_compiler), "JAX"]
)
def twin(request):
    with pytest.MonkeyPatch.context() as patch:
        if request.param == "JAX":
            patch.setattr(native, "binary", lambda: None)
        for routine in (solved, factorise, solve, selected_inverse):
            routine.clear_cache()
        yield request.param
    for routine in (factorise, solve, selected_inverse):
        routine.clear_cache()


def least_squares(nodes, seed=0, decades=0, is_lean=False):
    """A row for each node of a meshed tree, which touches its neighbours, and a dense copy."""
    rng = np.random.default_rng(seed)
    start = np.r_[np.arange(1, nodes), rng.integers(nodes, size=nodes // 5)]
    end = np.maximum(start - rng.integers(1, 9, len(start)), 0)
    links = sparse.coo_array((np.ones(len(start)), (start, end)), (nodes, nodes))
    row, column = (
        sparse.csr_array(links + links.T + sparse.eye_array(nodes)).sorted_indices().nonzero()
    )
    terms = rng.standard_normal((len(row), 2, 2)) + 6 * (row == column)[:, None, None] * np.eye(2)
    weights = 10 ** rng.uniform(0, decades, (nodes, 2, 1)) * np.eye(2)
    dense = np.zeros((nodes, 2, nodes, 2))
    dense[row, :, column, :] = terms
    right = rng.standard_normal((nodes, 2, 3))
    design = make_design(row, column, nodes, is_lean=is_lean)
    return (design, terms, weights, right), dense.reshape(2 * nodes, -1)


@jax.jit
def solved(design, terms, weights, right):
    factor = factorise(design.plan, design.gain(terms, weights))
    inverse = selected_inverse(design.plan, factor)
    return solve(design.plan, factor, right), design.covariances(terms, inverse, len(weights))


@pytest.mark.parametrize("nodes", [1, 7, 300])
def test_solves_and_covariances_are_scipys(nodes):
    problem, dense = least_squares(nodes, decades=2)
    design, _, weights, right = problem
    assert (len(design.plan.levels) > 0) == (nodes == 300)
    gain = dense.T @ linalg.block_diag(*weights) @ dense
    x, covariances = solved(*problem)
    expected = linalg.solve(gain, right.reshape(-1, 3))
    np.testing.assert_allclose(x.reshape(-1, 3), expected, atol=1e-11)
    full = (dense @ linalg.inv(gain) @ dense.T).reshape(nodes, 2, nodes, 2)
    np.testing.assert_allclose(covariances, np.einsum("iaib->iab", full), atol=1e-11)


@pytest.mark.parametrize("decades", [8, 12, 20])
def test_an_ill_conditioned_solve_has_a_small_backward_error(decades):
    problem, dense = least_squares(300, decades=decades)
    *_, weights, right = problem
    gain = dense.T @ linalg.block_diag(*weights) @ dense
    assert np.linalg.cond(gain) > 10.0 ** min(decades - 1, 15)
    x, covariances = solved(*problem)
    x, scale = x.reshape(-1, 3), np.sqrt(gain.diagonal())[:, None]
    error = (gain @ x - right.reshape(-1, 3)) / scale
    assert np.abs(error).max() < 1e-12 * np.abs(x * scale).max()
    if decades <= 12:
        # J is square, so J A⁻¹ Jᵀ is W⁻¹.
        product = np.einsum("iaa,iaa->ia", covariances, weights)
        np.testing.assert_allclose(product, 1, atol=10.0 ** (decades - 14))


def test_padding_changes_nothing():
    problem, _ = least_squares(300)

    def padded(array):
        widths = [(0, 5)] + [(0, 0)] * (array.ndim - 1)
        return np.pad(array, widths)

    design, *rest = jax.tree.map(padded, problem)
    plan = design.plan._replace(top_slots=np.pad(problem[0].plan.top_slots, (0, 5)))
    design = design._replace(plan=plan, pairs=np.pad(problem[0].pairs, [(0, 0), (0, 5)]))
    for found, expected in zip(solved(design, *rest), solved(*problem), strict=True):
        np.testing.assert_allclose(found[:300], expected, atol=1e-13)
        assert not found[300:].any()


def test_it_runs_under_vmap():
    (design, terms, weights, right), _ = least_squares(300)
    both = jax.vmap(solved, (None, None, 0, None))(
        design, terms, jnp.stack([weights, 4 * weights]), right
    )
    np.testing.assert_allclose(both[0][0], solved(design, terms, weights, right)[0], atol=1e-13)
    np.testing.assert_allclose(both[1][0], 4 * both[1][1], atol=1e-13)


@pytest.mark.parametrize("columns", [[0], [0, 1, 2, 0, 1, 2, 0, 1]])
def test_any_number_of_right_hand_sides_gives_the_same(columns):
    (*matrix, right), _ = least_squares(300)
    np.testing.assert_allclose(
        solved(*matrix, right[..., columns])[0], solved(*matrix, right)[0][..., columns], atol=1e-13
    )


@pytest.mark.parametrize("height", [1, 2])
@pytest.mark.parametrize("width", [1, 3, 8])
def test_products_are_numpys(height, width):
    (design, terms, *_), _ = least_squares(300)
    blocks, rng = terms[:, :height], np.random.default_rng(1)
    x, y = rng.normal(size=(300, 2, width)), rng.normal(size=(300, height, width))
    dense = np.zeros((300, height, 300, 2))
    dense[design.row, :, design.column] = blocks
    found = design.product(blocks, x, design.row, design.column, 300)
    np.testing.assert_allclose(found, np.einsum("iajb,jbk->iak", dense, x), atol=1e-12)
    found = design.transposed_product(blocks, y, design.column, design.row, 300)
    np.testing.assert_allclose(found, np.einsum("iajb,iak->jbk", dense, y), atol=1e-12)


def test_only_the_kernels_follow_a_lean_plan(twin):
    (whole, _), (lean, _) = least_squares(300), least_squares(300, is_lean=True)
    if twin == "JAX":
        with pytest.raises(ValueError, match="needs the C kernels"):
            solved(*lean)
    else:
        assert "jdse_native_eliminate" in solved.lower(*whole).as_text()
        jax.tree.map(np.testing.assert_array_equal, solved(*lean), solved(*whole))


def test_the_derivative_along_the_weights_has_its_closed_form():
    (design, terms, weights, right), _ = least_squares(300)
    value, change = jax.jvp(lambda w: solved(design, terms, w, right), (weights,), (weights,))
    for found, expected in zip(change, value, strict=True):
        np.testing.assert_allclose(found, -expected, atol=1e-12)


@pytest.mark.skipif(not sweeps.FUSES_SMALL_LOOPS, reason="this JAX keeps to the chunks")
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_cpu_compiles_each_sweep_into_one_kernel(dtype, twin):
    """A sweep that XLA dispatched block by block would be a hundred times slower."""
    (design, terms, weights, right), _ = least_squares(300)
    plan, gain = design.plan, design.gain(terms, weights).astype(dtype)
    factor = factorise(plan, gain)
    for routine, arguments, count in (
        (factorise, [gain], 4),
        (selected_inverse, [factor], 3),
        (solve, [factor, right[..., :1].astype(dtype)], 2),
    ):
        compiled = routine.trace(plan, *arguments).lower(lowering_platforms=("cpu",)).compile()
        kernels = re.findall("xla_cpu_small_call.*one_by_one", compiled.as_text())
        assert len(kernels) == (0 if twin == "C" and dtype == np.float64 else count)


def test_it_lowers_for_cuda_without_callbacks():
    text = solved.trace(*least_squares(300)[0]).lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo.scatter" in text
    assert "callback" not in text
    assert "lapack" not in text
    assert native.PREFIX not in text
