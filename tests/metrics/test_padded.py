import jax
import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

import jaxmember as jm
from jaxmember.metrics.assignment import UNMATCHED, best_matching
from jaxmember.platforms.control import as_on_an_accelerator


@pytest.mark.parametrize("shape", [(1, 1), (7, 12), (12, 7), (30, 30)])
@pytest.mark.parametrize("fixed_turns", [False, True])
def test_the_matching_is_as_good_as_scipys(shape, fixed_turns):
    rng = np.random.default_rng(0)
    gains = np.concatenate(
        [
            rng.normal(size=(100, *shape)),
            rng.integers(-1, 3, (100, *shape)),
            rng.random((100, 1, shape[1])) + 0.05 * rng.random((100, *shape)),
        ]
    )
    solve = jax.vmap(lambda gain: best_matching(gain, avoid_waits=fixed_turns))
    solve = as_on_an_accelerator(solve) if fixed_turns else jax.jit(solve)
    for gain, columns in zip(gains, np.asarray(solve(gains)), strict=True):
        rows, positive = np.flatnonzero(columns != UNMATCHED), np.maximum(gain, 0)
        assert len(set(columns[rows])) == len(rows)
        assert gain[rows, columns[rows]].sum() == pytest.approx(
            positive[linear_sum_assignment(-positive)].sum(), abs=1e-4
        )


@pytest.mark.parametrize("order", [1, 2, 3.5])
def test_padded_errors_equal_those_on_the_host(order):
    errors = jax.jit(jm.set_errors, static_argnames="order")
    for seed in range(60):
        rng = np.random.default_rng(seed)
        reported, alive = rng.random(9) < rng.random(), rng.random(6) < rng.random()
        points, truth = (np.where(real[:, None], 30 * rng.random((len(real), 2)), np.nan) for real in (reported, alive))
        found = errors(points, reported, truth, alive, 12.0, order=order)
        sets = points[reported], truth[alive], 12.0, order
        np.testing.assert_allclose(found, [jm.ospa(*sets), *jm.gospa(*sets)], rtol=1e-4, atol=1e-5)
