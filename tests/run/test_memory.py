import jax
import pytest

from jaxde._run import memory


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"trials": 2 * 10**9}, r"at least [\d,.]+ GiB.*fewer trials in each call"),
        ({"trials": 10**5, "history": True, "max_generations": 10**8}, r"History\(every="),
    ],
)
def test_what_cannot_fit_in_memory_is_refused(plain, options, words):
    with pytest.raises(ValueError, match=words):
        plain.run(**options)


def test_the_size_that_is_refused_is_that_of_two_states(plain, monkeypatch):
    size = sum(a.nbytes for a in jax.tree.leaves(plain.run(max_generations=5).state))
    monkeypatch.setattr(memory, "capacity", lambda device: 2 * size)
    plain.run(max_generations=5)
    monkeypatch.setattr(memory, "capacity", lambda device: 2 * size - 1)
    with pytest.raises(ValueError, match="needs at least"):
        plain.run(max_generations=5)
