"""The mutations of examples/tours.py."""

import jax
import numpy as np
import pytest
import tours

import jaxde

BASE, ONE, OTHER = np.array([[4, 2, 0, 1, 3], [0, 2, 3, 4, 1], [0, 3, 2, 1, 4]])


def links(*loops):
    matrix = np.zeros((6, 6), bool)
    for loop in loops:
        matrix[loop, np.roll(loop, 1)] = True
    return matrix | matrix.T


def test_the_permutation_matrix_is_kept_whole_in_part_or_not_at_all():
    permuted = jax.jit(tours.permuted)
    assert permuted(ONE, ONE, OTHER, np.zeros(5, bool)).tolist() == OTHER.tolist()
    assert permuted(BASE, ONE, OTHER, np.zeros(5, bool)).tolist() == [4, 0, 2, 3, 1]
    assert permuted(BASE, ONE, OTHER, np.arange(5) == 1).tolist() == [4, 2, 0, 3, 1]
    assert permuted(BASE, ONE, OTHER, np.ones(5, bool)).tolist() == BASE.tolist()


def test_links_are_a_tour_only_if_they_form_one_loop():
    tour, walk = np.array([3, 0, 4, 1, 5, 2]), jax.jit(tours.walk)
    np.testing.assert_array_equal(jax.jit(tours.adjacency)(tour), links(tour))
    found, valid = walk(links(tour))
    assert valid and found.tolist() == [0, 3, 2, 5, 1, 4]
    assert not walk(links([0, 1, 2], [3, 4, 5]))[1]
    assert not walk(links(tour, [0, 1]))[1]


def test_an_exchange_turns_the_stretch_between_two_cities_that_are_not_linked():
    exchanged, scores = jax.jit(tours.exchanged), np.float32([0, 9, 8, 0, 7, 0, 0])
    assert exchanged(np.arange(7), scores, 1).tolist() == [0, 1, 3, 2, 4, 5, 6]
    assert exchanged(np.arange(7), scores, 0).tolist() == [0, 4, 3, 2, 1, 5, 6]


@pytest.mark.slow
def test_the_adjacency_matrix_comes_near_the_shortest_tour():
    algorithm = jaxde.DE("rand/1/none", population_size=30, mutation=tours.AdjacencyMatrix())
    result = jaxde.minimize(
        tours.length, jaxde.Permutation(30), algorithm=algorithm, max_evaluations=30_000
    )
    assert sorted(result.x.tolist()) == list(range(30))
    assert 30 <= result.fun < 33  # a random tour is about 88
