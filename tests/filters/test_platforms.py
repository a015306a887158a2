"""The program that an accelerator gets: it never waits for the host, and computes what a CPU's does."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmember as jm
from jaxmember.association.messages import Graph, pass_messages
from jaxmember.association.ranking import nearly_best
from jaxmember.association.shortlists import pass_quick_messages
from jaxmember.densities import linalg
from jaxmember.filters.registry import FILTERS
from jaxmember.platforms.control import as_on_an_accelerator, when
from jaxmember.platforms.entrywise import entrywise


def hazards(jaxpr):
    """What would stall an accelerator, or leave the order of a sum to chance."""
    for equation in jaxpr.eqns:
        name, settings = equation.primitive.name, equation.params
        inner = [getattr(one, "jaxpr", one) for one in jax.tree.leaves(settings) if hasattr(one, "eqns")]
        if settings.get("branches_platforms"):
            inner = inner[-1:]
        elif name in ("while", "cond"):
            yield name
        elif name == "scatter-add" and not settings["unique_indices"]:
            yield from [name] * jnp.issubdtype(equation.outvars[0].aval.dtype, jnp.floating)
        for one in inner:
            yield from hazards(one)


def hazards_of(function, *arguments):
    return set(hazards(jax.make_jaxpr(function)(*arguments).jaxpr))


@pytest.fixture(scope="module")
def scene():
    """Targets that crowd, and a sensor that skips every third scan."""
    model, truth = jm.scenarios.crossing(sensors=2, targets=4)
    scans = jm.simulate(model, truth).scans.replace(source=None)
    return model, scans.replace(looked=scans.looked & (np.arange(len(scans))[:, None] % 3 != [-1, 0]))


@pytest.mark.quick
def test_the_search_for_hazards_finds_them_except_in_a_cpus_branch():
    def bad(x):
        x = jax.lax.while_loop(lambda x: x[0] < 1, lambda x: x.at[jnp.array([0, 0])].add(1.0), x)
        return when(x[0] > 0, lambda: jax.lax.cond(x[1] > 0, jnp.sin, jnp.cos, x), x)

    assert hazards_of(bad, jnp.ones(2)) == {"while", "cond", "scatter-add"}
    assert not hazards_of(lambda x: when(x > 0, lambda: -x, x), 1.0)


@pytest.mark.parametrize("name", FILTERS)
def test_no_filter_stalls_an_accelerator(scene, name):
    model = scene[0].replace(births=[*scene[0].births, jm.DetectionBirth(rate=0.1, velocity_std=5)])
    tracker = jm.make_filter(kind=name, capacity=300, gate_from_pairs=0)
    assert not hazards_of(tracker.run, model, scene[1])


@pytest.mark.parametrize("tracker", [jm.MSMeMBerBP(capacity=200), jm.MSMeMBer(capacity=16)], ids=lambda one: one.name)
def test_nor_does_a_gradient(scene, tracker):
    assert not hazards_of(jax.grad(lambda model: jm.log_likelihood(model, scene[1], tracker)), scene[0])


def test_nor_do_a_loss_against_truth_and_a_simulation():
    model, truth = jm.scenarios.linear(sensors=1)
    scans = jm.simulate(model, truth).scans.replace(source=None)
    targets, tracker = jm.targets_at(truth, scans, model), jm.MSMeMBerBP(capacity=16)
    assert not hazards_of(jax.grad(lambda model: jm.expected_gospa(model, scans, targets, tracker)), model)
    assert not hazards_of(lambda model: jm.sample(model, scans, jax.random.key(0)), model)


@pytest.mark.quick
def test_matrices_taken_apart_give_the_same_numbers_with_none_of_their_products():
    def steps(start, rows):
        def step(matrix, row):
            matrix = linalg.gram(matrix, matrix[::-1]) / 9 + linalg.outer(row, jnp.concatenate([row[1:], row[:1]]))
            positive = linalg.gram(matrix, matrix) + 9 * np.eye(3)[..., None]
            return matrix.T.reshape(3, 7, 3).transpose(0, 2, 1), linalg.whitener(positive)

        return jax.lax.scan(step, start, rows)

    rng = np.random.default_rng(0)
    inputs = np.float32(rng.normal(size=(6, 3, 3, 7))), np.float32(rng.normal(size=(6, 2, 3, 7)))
    apart = jax.vmap(lambda *inputs: entrywise(lambda: steps(*inputs)))
    expected = jax.jit(jax.vmap(steps))(*inputs)
    for found in (as_on_an_accelerator(apart)(*inputs), jax.jit(apart)(*inputs)):
        jax.tree.map(functools.partial(np.testing.assert_allclose, atol=1e-4), found, expected)
    texts = [jax.export.export(jax.jit(f), platforms=["cuda"])(*inputs).mlir_module() for f in (jax.vmap(steps), apart)]
    assert ["x3x3x3x7x" in text for text in texts] == [True, False]


@pytest.mark.quick
@pytest.mark.parametrize("platform", ["cpu", "cuda"])
def test_a_result_that_nobody_reads_is_not_computed(platform):
    def both(x):
        return entrywise(lambda: (2 * x, jnp.sin(x)))

    x, first = np.float32([1, 2, 3]), jax.jit(lambda x: both(x)[0])
    texts = [jax.export.export(f, platforms=[platform])(x).mlir_module() for f in (jax.jit(both), first)]
    assert ["stablehlo.sine" in text for text in texts] == [True, False]
    np.testing.assert_array_equal(first(x), [2, 4, 6])


@pytest.mark.quick
def test_packed_keys_rank_as_top_k_does():
    scores = np.float32(np.random.default_rng(0).integers(-40, 40, (25, 5, 9)) / 7)
    expected = np.argsort(-scores.reshape(-1, 9), axis=0, kind="stable")[:4]
    np.testing.assert_array_equal(as_on_an_accelerator(lambda scores: nearly_best(scores, 4))(scores), expected)


@pytest.mark.quick
def test_shortlists_give_the_full_messages_or_say_that_they_are_too_short():
    quick = as_on_an_accelerator(lambda graph: pass_quick_messages(graph, 12, 32, False))
    gap = np.arange(12)[:, None] - 1.5 * np.arange(8)
    sparse = Graph(np.float32(20 * np.exp(-2 * gap**2)), np.ones(8, np.float32))
    (found, crowded_out), expected = quick(sparse), jax.jit(pass_messages, static_argnums=(1, 2))(sparse, 12, 32)
    jax.tree.map(functools.partial(np.testing.assert_allclose, atol=0.005), found, expected)
    assert crowded_out == 0
    assert quick(sparse._replace(detected=np.full((12, 8), 20, np.float32)))[1] == 8


@pytest.mark.parametrize("name", ["ms-member-bp", "ms-member", "pmbm"])
def test_an_accelerators_program_gives_a_cpus_tracks(scene, name):
    def run(model, scans):
        info = jm.make_filter(kind=name, capacity=16).run(model, scans)[1]
        return info.log_likelihood, info.estimates.reported.sum(1), info.unexplained

    early = scene[0], scene[1][:30]
    for found, expected in zip(as_on_an_accelerator(run)(*early), jax.jit(run)(*early), strict=True):
        np.testing.assert_allclose(found, expected, atol=0.01)


@pytest.mark.quick
def test_fixed_rounds_give_the_gradient_of_settled_messages():
    def slopes(graph):
        return jax.grad(lambda graph: pass_messages(graph, 3, 32).unclaimed[0])(graph)[:2]

    rng = np.random.default_rng(0)
    graph = Graph(np.float32(rng.uniform(0.1, 5, (3, 4))), np.float32(rng.uniform(0.2, 1, 4)))
    for found, expected in zip(as_on_an_accelerator(slopes)(graph), jax.jit(slopes)(graph), strict=True):
        np.testing.assert_allclose(found, expected, rtol=0.02, atol=1e-4)
