import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxstoch as js
from jaxstoch.core import random_bits
from jaxstoch.populations.differential_evolution import three_others
from jaxstoch.populations.genetic_algorithm import roulette, tournament
from jaxstoch.populations.particle_swarm import best_on_ring
from tests.contract.problems import KEY, assert_finite, solve

CENTER = (1.3, -0.7, 0.4, 2.0, -1.1)
BOX = {"lower": -5, "upper": 5}
EVEN = (np.arange(20_000, dtype=np.float32) + 0.5) / 20_000
OPTIONS = {
    "rand/1": js.DifferentialEvolution(strategy="rand/1", weight=0.6),
    "best/1": js.DifferentialEvolution(strategy="best/1", population=20, weight=0.7),
    "ring": js.ParticleSwarm(topology="ring", population=20),
    "proportional": js.GeneticAlgorithm(selection="proportional"),
}
DEFAULTS = {
    cls.__name__: cls() for cls in (js.DifferentialEvolution, js.ParticleSwarm, js.GeneticAlgorithm)
}
ALL = DEFAULTS | OPTIONS


def second_generation(opt, n):
    """The first members, whose values rise with their index, and the candidates they lead to."""

    @jax.jit
    def run():
        first, state = opt.ask(KEY, opt.init(KEY, np.zeros(n, np.float32)))
        state = opt.tell(state, jnp.arange(float(len(first))))
        return first, opt.ask(jax.random.key(1), state)[0]

    return map(np.asarray, run())


@pytest.mark.parametrize("name", ALL)
@pytest.mark.slow
def test_solves_the_sphere_and_stops_truthfully(name):
    opt = ALL[name]
    values = [solve(opt, 5, 0.0, key=jax.random.key(i), center=CENTER, **BOX).value for i in (0, 1)]
    assert max(values) < 1e-4

    # The last two coordinates have no effect, and the first ends on a bound.
    problem = {"center": (7, 1, 2, 0, 0), "weights": (1, 1, 1, 0, 0), "max_evals": 60_000}
    result = solve(opt, 5, 0.0, **problem, **BOX)
    assert result.status == js.Status.CONVERGED
    np.testing.assert_allclose(result.params[:3], (5, 1, 2), atol=1e-2)

    result = solve(opt, 5, (0.1, 3), kind="nan_left", **BOX)
    assert result.value < 1e-4
    assert_finite(result.state)
    assert solve(opt, 5, 0.0, kind="nan", **BOX).status == js.Status.NO_FINITE_VALUE
    # In values that are a hash of the point, best/1 ends as exact copies of the luckiest one.
    for kind in ("constant", "slope") if name == "best/1" else ("constant", "slope", "random"):
        assert not solve(opt, 5, 0.5, kind=kind).success


@pytest.mark.parametrize("opt", [*OPTIONS.values(), js.GeneticAlgorithm(elites=0)], ids=repr)
def test_options_keep_float32_under_strict_promotion(opt, x64):
    def stepped():
        state = opt.init(KEY, np.ones(3, np.float32), lower=-2.0)
        return state, opt.step(KEY, state, js.functions.sphere)

    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        before, after = jax.eval_shape(stepped)
    assert jax.tree.leaves(before) == jax.tree.leaves(after)


def test_a_collapse_short_of_the_minimum_is_not_the_end():
    # So small a weight makes the members collapse, the first time far from the minimum.
    opt = js.DifferentialEvolution(strategy="best/1", population=20, weight=0.3)
    result = solve(opt, 5, 0.0, center=CENTER, max_evals=100_000, **BOX)
    assert result.value < 1e-8


def test_random_bits_are_uniform_and_unrelated():
    words = [
        *random_bits.draw_words(KEY, 5000, 4, 4),
        random_bits.draw_words(jax.random.key(1), 5000, 4, 4)[0],
    ]
    columns = np.hstack(random_bits.uniform_pair(np.hstack(words), np.float32))
    counts = np.histogram(columns, 100, (0, 1))[0]
    assert np.abs(counts - 1200).max() < 4.5 * 1200**0.5
    shifted = np.hstack([columns, np.roll(columns, 1, axis=0)])
    assert np.abs(np.corrcoef(shifted.T) - np.eye(48)).max() < 4.5 / 5000**0.5


def test_the_three_others_differ_and_every_choice_is_as_likely():
    words = np.indices((4, 3, 2), np.uint32).reshape(3, -1).T
    picks = np.stack(jax.jit(jax.vmap(three_others))(np.repeat(words[:, None], 5, axis=1)), -1)
    for member in range(5):
        assert len({tuple(p) for p in picks[:, member]}) == 24
        assert all(len({member, *p} & set(range(5))) == 4 for p in picks[:, member])


@pytest.mark.parametrize("strategy", ["rand/1", "best/1", "current-to-pbest"])
def test_mutants_follow_their_formula(strategy):
    elites = 1 if strategy == "current-to-pbest" else None
    opt = js.DifferentialEvolution(
        population=6, strategy=strategy, weight=0.7, crossover_rate=1, elites=elites
    )
    x, trials = second_generation(opt, 3)
    for i, trial in enumerate(trials):
        others = np.delete(x, i, axis=0)
        differences = (others[:, None] - others[None])[~np.eye(5, dtype=bool)]
        bases = {"rand/1": others, "best/1": x[:1]}.get(strategy, x[i] + 0.7 * (x[:1] - x[i]))
        assert np.abs(bases[:, None] + 0.7 * differences[None] - trial).max(-1).min() < 1e-5


def test_a_ring_sees_only_its_neighbours():
    personal_bests = js.ParticleSwarm(population=5).init(KEY, np.zeros(1)).method.personal_bests
    personal_bests = personal_bests._replace(
        members=jnp.arange(5), values=jnp.array([3.0, 4, 2, 5, 0])
    )
    np.testing.assert_array_equal(jax.jit(best_on_ring)(personal_bests), [4, 2, 2, 4, 4])


def test_selection_has_the_stated_odds():
    shares = np.bincount(tournament(EVEN, 4, 2)) / len(EVEN)
    np.testing.assert_allclose(shares, np.array([7, 5, 3, 1]) / 16, atol=1e-3)
    fitness = np.array([1, 1 / 2, 1 / 4, 0])
    for size in (1, 1e-20):
        places = jax.jit(roulette)(EVEN, size * np.float32([5, 7, 11, np.inf]))
        shares = np.bincount(places, minlength=4) / len(EVEN)
        np.testing.assert_allclose(shares, fitness / fitness.sum(), atol=1e-3)


def test_crossover_and_mutation_happen_at_their_rates():
    opt = js.GeneticAlgorithm(population=100, crossover_rate=0.5, mutation_rate=0.1)
    parents, children = second_generation(opt, 30)
    inherited = children[:, None] == parents[None]
    assert 1 - inherited.any(axis=1).mean() == pytest.approx(0.1, abs=0.02)
    sources = inherited.any(axis=2).sum(axis=1)
    assert set(sources) == {1, 2}
    assert np.mean(sources == 2) == pytest.approx(0.5, abs=0.15)


@pytest.mark.parametrize("elites", [0, 1])
def test_elites_outlive_worse_children(elites):
    opt = js.GeneticAlgorithm(population=4, elites=elites)

    @jax.jit
    def run():
        def step(state, values):
            return opt.tell(opt.ask(KEY, state)[1], values), None

        return jax.lax.scan(step, opt.init(KEY, np.zeros(9)), jnp.arange(8.0).reshape(2, 4))[0]

    assert run().method.pool.values.min() == (0 if elites else 4)


@pytest.mark.parametrize(
    ("cls", "settings"),
    [
        (js.DifferentialEvolution, {"population": 3}),
        (js.DifferentialEvolution, {"strategy": "rand"}),
        (js.DifferentialEvolution, {"weight": 0}),
        (js.DifferentialEvolution, {"elites": 2, "strategy": "best/1"}),
        (js.DifferentialEvolution, {"elites": 21}),
        (js.ParticleSwarm, {"topology": "star"}),
        (js.ParticleSwarm, {"inertia": 1}),
        (js.GeneticAlgorithm, {"selection": "rank"}),
        (js.GeneticAlgorithm, {"mutation_rate": 2}),
    ],
)
def test_wrong_settings_are_named(cls, settings):
    with pytest.raises(ValueError, match=next(iter(settings))):
        cls(**settings).init(KEY, np.zeros(2))
