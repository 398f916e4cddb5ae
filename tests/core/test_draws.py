"""The random source: each distribution, and independence along every axis of a run."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxde
from jaxde._base import compat
from jaxde._base.draws import as_key, seed_from
from jaxde.operators import Draws, JaxDraws

SEED = np.array([0x243F6A88, 0x85A308D3], np.uint32)
MANY = 100_000
# A sound source fails one of these few hundred checks with a chance of some 1 in 1000.
UNLIKELY = 1e-6
AXES = ["trial", "generation", "phase", "call", "member", "coordinate"]


def drawn(source, draw, *traced):
    """One compilation, where eager code would make one for each operation."""
    run = jax.jit(lambda seed, *traced: draw(source(seed), *traced))
    return jax.tree.map(np.asarray, run(SEED, *traced))


def replaying(*arrays):
    """A source whose calls give these words."""

    class Replay(Draws):
        def bits(self, shape=()):
            return jnp.asarray(np.array(next(calls), np.uint32))

    calls = iter(arrays)
    return Replay


def fits(values, probabilities):
    """Whether 0, 1, 2, ... occur as often as they should: neither too far off nor too close."""
    counts = np.bincount(np.ravel(values), minlength=len(probabilities))
    expected = np.multiply(probabilities, counts.sum() / np.sum(probabilities))
    return UNLIKELY < stats.chisquare(counts, expected).pvalue < 1 - UNLIKELY


def independent(first, second):
    """Whether pairs of words look independent: in the high bits, the low, and as a whole."""
    first, second = np.ravel(first), np.ravel(second)
    views = [
        (first >> 28) << 4 | second >> 28,
        (first & 15) << 4 | second & 15,
        (first ^ second) >> 12 & 255,
        (first - second) >> 24,
    ]
    return all(fits(view, np.ones(256)) for view in views)


@functools.cache
def words_of_a_run():
    """The words that an algorithm's parts get, laid out along `AXES`."""
    taken = []

    def take(draws):
        taken.append(jnp.stack([draws.bits((6, 5)) for _ in range(3)]))

    class Tapping(jaxde.DE):
        def propose(self, draws, *rest):
            take(draws)
            return super().propose(draws, *rest)

        def update(self, draws, *rest):
            take(draws)
            return super().update(draws, *rest)

    class TappedKeys(Draws):
        def keys(self, count):
            take(self)
            return super().keys(count)

    def generation(trial, number):
        algorithm = Tapping(population_size=6, draws=TappedKeys)
        state = algorithm.init(0, jaxde.Real(0, 1, shape=5), trial=trial)
        jaxde.step(algorithm, jnp.sum, state.replace(asks=number))
        return jnp.stack(taken)

    every = jax.vmap(jax.vmap(generation, (None, 0)), (0, None))
    words = np.asarray(jax.jit(every)(np.arange(40), np.arange(50)))
    assert words.shape == (40, 50, 3, 3, 6, 5)
    return words


@pytest.mark.slow
def test_every_byte_of_a_run_is_uniform():
    words = words_of_a_run()
    for shift in (0, 8, 16, 24):
        assert fits(words >> shift & 255, np.ones(256))


def test_words_of_a_run_repeat_only_by_chance():
    words = words_of_a_run()
    repeats = words.size - len(np.unique(words))
    least, most = stats.poisson(words.size**2 / 2**33).interval(1 - UNLIKELY)
    assert least <= repeats <= most


@pytest.mark.parametrize("axis", AXES)
def test_neighbors_along_an_axis_of_a_run_are_independent(axis):
    words = np.moveaxis(words_of_a_run(), AXES.index(axis), 0)
    for lag in (1, 2):
        first = np.flatnonzero(np.arange(len(words) - lag) // lag % 2 == 0)  # no word twice
        assert independent(words[first], words[first + lag])


@pytest.mark.slow
def test_no_bit_of_a_word_predicts_a_bit_of_its_neighbor():
    for axis in range(len(AXES)):
        words = np.moveaxis(words_of_a_run(), axis, 0)
        first, second = (
            np.unpackbits(one.ravel()[:, None].view(np.uint8), axis=1) * np.float32(2) - 1
            for one in words[:2]
        )
        z = first.T @ second / np.sqrt(len(first))
        assert np.abs(z).max() < stats.norm.isf(UNLIKELY / 2 / z.size), AXES[axis]


def test_the_check_of_independence_catches_one_round_of_a_weak_hash():
    counter = np.arange(MANY, dtype=np.uint32)
    word = counter * np.uint32(0x7FEB352D)
    word ^= word >> 15
    assert not independent(word[0::2], word[1::2])


def test_the_first_population_is_independent_of_the_first_generation():
    taken = []

    def start(draws, context, rows):
        taken.append(draws.bits((rows, 5)))
        return jnp.zeros((rows, 5))

    def scale(draws, pool):
        taken.append(draws.bits(pool.shape))
        return 0.5

    def first_words(trial):
        algorithm = jaxde.DE(population_size=6, start=start, F=scale)
        algorithm.ask(algorithm.init(0, jaxde.Real(0, 1, shape=5), trial=trial))
        return taken

    assert independent(*map(np.asarray, jax.jit(jax.vmap(first_words))(np.arange(1000))))


@pytest.mark.parametrize("source", [Draws, JaxDraws])
def test_folds_and_branches_are_separate_also_when_nested(source):
    def family(draws):
        parents = [draws.branch(0), draws.branch(1), draws.fold(0), draws.fold(0)]
        children = [parents[0].branch(0), parents[0].branch(1), parents[2].fold(0)]
        return jnp.stack([one.bits(4000) for one in [draws, *parents, *children]])

    assert all(itertools.starmap(independent, itertools.combinations(drawn(source, family), 2)))


def test_a_branch_of_a_phase_is_no_other_phase():
    def phases(seed):
        fresh = [Draws(seed).branch(number) for number in range(4)]
        nested = [Draws(seed).branch(a).branch(b) for a in range(4) for b in range(4)]
        return jnp.stack([one.bits() for one in fresh + nested])

    assert len(np.unique(jax.jit(phases)(SEED))) == 20


def test_a_draw_does_not_depend_on_the_number_of_rows():
    def sample(draws, rows):
        return [
            draws.uniform((rows, 3)),
            draws.integers(7, rows),
            draws.chance(0.5, (rows, 3)),
            jax.random.key_data(draws.keys(rows)),
            draws.permutation(rows, 4),
        ]

    few, more = (drawn(Draws, functools.partial(sample, rows=rows)) for rows in (5, 12))
    for short, long in zip(few, more, strict=True):
        np.testing.assert_array_equal(short, long[:5])


def test_the_words_are_the_documented_hash():
    def mix(word):
        word = (word ^ word >> 16) * 0x7FEB352D % 2**32
        word = (word ^ word >> 15) * 0x846CA68B % 2**32
        return word ^ word >> 16

    def word(call, place):
        a, b = int(SEED[0]) + call * 0x9E3779B9, int(SEED[1]) + call * 0xBB67AE85
        return mix(mix((place + a) % 2**32) ^ b % 2**32)

    words = drawn(Draws, lambda draws: jnp.stack([draws.bits((2, 3)), draws.bits((2, 3))]))
    assert words.ravel().tolist() == [word(call, place) for call in (1, 2) for place in range(6)]


def test_jax_draws_are_those_of_jax_random():
    words = SEED + np.array([0x9E3779B9, 0xBB67AE85], np.uint32)
    expected = jax.random.bits(jax.random.wrap_key_data(words), (6,), jnp.uint32)
    np.testing.assert_array_equal(drawn(JaxDraws, lambda draws: draws.bits(6)), expected)


@pytest.mark.parametrize("wide", [False, True], ids=["float32", "float64"])
def test_real_distributions(wide):
    def sample(draws):
        return (
            draws.uniform(MANY),
            draws.uniform(MANY, -3, 5),
            draws.normal(MANY),
            draws.cauchy(MANY),
        )

    with compat.enable_x64(wide):
        samples = drawn(Draws, sample)
    laws = stats.uniform(), stats.uniform(-3, 8), stats.norm(), stats.cauchy()
    for values, law in zip(samples, laws, strict=True):
        assert values.dtype == (np.float64 if wide else np.float32)
        assert stats.kstest(values, law.cdf).pvalue > UNLIKELY
        tails = np.searchsorted(law.ppf([0.001, 0.01, 0.5, 0.99, 0.999]), values)
        assert fits(tails, [1, 9, 490, 490, 9, 1])


@pytest.mark.parametrize(("wide", "bits"), [(False, 23), (True, 31)], ids=["float32", "float64"])
def test_the_extreme_words_give_finite_symmetric_values(wide, bits):
    def sample(draws):
        return draws.uniform(2), draws.normal(2), draws.cauchy(2)

    with compat.enable_x64(wide):
        uniform, normal, cauchy = drawn(replaying(*[[0, 2**32 - 1]] * 3), sample)
    edge = 2.0 ** -(bits + 1)
    assert uniform.tolist() == [edge, 1 - edge]
    np.testing.assert_allclose(normal, stats.norm.ppf([edge, 1 - edge]), rtol=1e-3)
    assert -cauchy[0] == cauchy[1] == pytest.approx(1 / (np.pi * edge), rel=0.5)


@pytest.mark.slow
def test_float32_and_float64_draw_the_same_values():
    def sample(draws):
        draws = Draws(seed_from(3, 1))
        return draws.uniform(100), draws.integers(50, 100), draws.chance(0.5, 100)

    narrow = drawn(Draws, sample)
    with compat.enable_x64():
        wide = drawn(Draws, sample)
    for one, other in zip(narrow, wide, strict=True):
        np.testing.assert_allclose(one, other, rtol=0, atol=2.0**-24)


def test_uniform_takes_a_range_for_each_coordinate():
    low, high = np.float32([0, 10, 2]), np.float32([1, 30, 2])
    x = drawn(Draws, lambda draws: draws.uniform((10_000, 3), low, high))
    assert ((low <= x) & (x <= high)).all()
    np.testing.assert_allclose([x.min(axis=0), x.max(axis=0)], [low, high], atol=0.03)


def test_chance_has_its_probability():
    probability = np.float32([0.001, 0.1, 0.5, 0.9])
    hits = drawn(Draws, lambda draws, p: draws.chance(p, (MANY, 4)), probability).sum(axis=0)
    least, most = stats.binom(MANY, probability).interval(1 - UNLIKELY)
    assert ((least <= hits) & (hits <= most)).all()


def test_chance_is_never_at_0_and_always_at_1():
    probability = np.float32([[-1], [0], [1], [200]])
    source = replaying([[0, 2**32 - 1]] * 4)
    hits = drawn(source, lambda draws: draws.chance(probability, (4, 2)))
    assert hits.tolist() == [[False, False]] * 2 + [[True, True]] * 2


def test_integers_are_uniform_with_a_traced_count_for_each_element():
    counts = np.int32([1, 3, 4, 49, 1000])
    values = drawn(Draws, lambda draws, counts: draws.integers(counts, (MANY, 5)), counts)
    assert values.dtype == np.int32
    assert values.max(axis=0).tolist() == (counts - 1).tolist()
    assert all(fits(values[:, j], np.ones(counts[j])) for j in range(1, 5))


def test_integers_redraw_exactly_the_words_that_would_bias_them():
    assert 2**32 % 7 == 4
    source = replaying([0, 3, 4, 2**32 - 1], [12, 13, 0, 0])
    assert drawn(source, lambda draws: draws.integers(7, 4)).tolist() == [5, 6, 4, 3]


def test_integers_keep_the_documented_bias_at_a_huge_count():
    # 2**32 is 2 2/3 times the count: a plain remainder gives the three thirds as 3 : 3 : 2. Here
    # the 3/4 of the words that are kept are even, and only the redrawn 1/4 have those odds.
    thirds = drawn(Draws, lambda draws: draws.integers(3 * 2**29, MANY)) >> 29
    assert fits(thirds, 3 / 4 / 3 + np.array([3, 3, 2]) / 8 / 4)


def test_weighted_follows_the_weights_and_skips_zeros():
    weights = np.float32([0, 1, 0, 2.5, 0.1, 4, 0])
    values = drawn(Draws, lambda draws, w: draws.weighted(w, (MANY // 2, 2)), weights)
    present, order = np.unique(values, return_inverse=True)
    assert present.tolist() == [1, 3, 4, 5]
    assert fits(order, weights[present].astype(float))


def test_weighted_skips_zeros_at_the_extreme_words():
    weights = np.float32([0, 0.3, 0.4, 0])
    assert drawn(replaying([0, 2**32 - 1]), lambda d: d.weighted(weights, 2)).tolist() == [1, 2]


def test_every_permutation_is_as_likely_and_the_rest_stay_in_place():
    def sample(draws, count):
        return jax.vmap(lambda index: draws.fold(index).permutation(6, count))(jnp.arange(20_000))

    orders = drawn(Draws, sample, 4)
    present, which = np.unique(orders, axis=0, return_inverse=True)
    assert present.tolist() == [[*order, 4, 5] for order in itertools.permutations(range(4))]
    assert fits(which, np.ones(24))


def test_keys_are_distinct_and_work_with_jax_random():
    def sample(draws):
        keys = draws.keys(20_000)
        return jax.random.key_data(keys), jax.vmap(jax.random.uniform)(keys)

    data, values = drawn(Draws, sample)
    assert len(np.unique(data, axis=0)) == len(data)
    assert independent(*data.T)
    assert stats.kstest(values, "uniform").pvalue > UNLIKELY


def test_every_form_of_a_key_gives_the_same_seed():
    forms = 7, np.int64(7), jnp.int32(7), jax.random.key(7), jax.random.PRNGKey(7)
    assert len({tuple(seed_from(key, 2).tolist()) for key in forms}) == 1


def test_keys_and_trials_do_not_alias():
    pairs = itertools.product([0, 1, 2, -1, 2**32, 2**32 + 1, 2**64 - 1], range(3))
    assert len({tuple(seed_from(key, trial).tolist()) for key, trial in pairs}) == 21


@pytest.mark.parametrize("key", [1.0, True, "0", None, np.zeros(3, np.uint32), [0, 1]])
def test_what_is_not_a_key_is_refused(key):
    with pytest.raises(TypeError, match="key must be an int or one JAX key"):
        as_key(key)


@pytest.mark.parametrize("key", [2**64, -(2**31) - 1])
def test_an_int_that_does_not_fit_is_refused(key):
    with pytest.raises(ValueError, match=f"key must be from.*got {key}"):
        as_key(key)
