"""Random combinations of features. JAXDE_EXAMPLES=200 tries more of them."""

import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st

import jaxde
from jaxde import operators as op

# Each variable, with whether a value belongs to it.
VARIABLES = {
    "real": (jaxde.Real(-1, 2, shape=2), lambda v: (v >= -1) & (v <= 2)),
    "log": (jaxde.Real(2**-10, 8, log=True), lambda v: (v >= 2**-10) & (v <= 8)),
    "fixed": (jaxde.Real(1.5, 1.5), lambda v: v == 1.5),
    "integer": (jaxde.Integer(-2, 3), lambda v: (v >= -2) & (v <= 3) & (v % 1 == 0)),
    "choice": (jaxde.Choice([0.25, 4.0]), lambda v: (v == 0.25) | (v == 4)),
    "binary": (jaxde.Binary(2), lambda v: (v == 0) | (v == 1)),
    "order": (jaxde.Permutation(3), lambda v: (v.sum() == 3) & ((v**2).sum() == 5)),
}
SMALL = {"population_size": 9}
ALGORITHMS = {
    "DE": lambda **parts: jaxde.DE("best/2/exp", repair=op.reflect, **SMALL, **parts),
    "sequential": lambda **parts: jaxde.DE(updating=op.Sequential(), **SMALL, **parts),
    "plus": lambda **parts: jaxde.DE(selection=op.mu_plus_lambda, **SMALL, **parts),
    **{
        name: lambda name=name, **parts: getattr(jaxde, name)(**SMALL, **parts)
        for name in ("Auto", "JDE", "SaDE", "SHADE", "LSHADE", "LSRTDE", "PSO")
    },
}
WRAPPERS = {
    "none": lambda algorithm: algorithm,
    "Restarts": jaxde.Restarts,
    "Islands": lambda algorithm: jaxde.Islands(algorithm, 2, every=3),
    "Repeated": lambda algorithm: jaxde.Repeated(algorithm, 2),
    "Reevaluated": jaxde.Reevaluated,
    "TimeAveraged": jaxde.TimeAveraged,
    "Alternating": lambda algorithm: jaxde.Alternating(algorithm, jaxde.DE(**SMALL)),
}
RULES = {
    "default": op.PacedTolerance(),
    "Lampinen": op.Lampinen(),
    "EpsilonLevel": op.EpsilonLevel(),
    "Penalty": op.Penalty(10.0),
}
CASES = st.fixed_dictionaries(
    {
        "variables": st.sets(st.sampled_from(list(VARIABLES)), min_size=1, max_size=3),
        "algorithm": st.sampled_from(list(ALGORITHMS)),
        "wrapper": st.sampled_from(list(WRAPPERS)),
        "rule": st.sampled_from([None, *RULES]),
        "noisy": st.booleans(),
        "hosted": st.booleans(),
        "budget": st.integers(100, 500),
        "trials": st.sampled_from([None, 3]),
        "history": st.booleans(),
        "polish": st.sampled_from([None, None, True]),
    }
)
STRAY = -1e6


def outcome_at(point, constrained):
    """Written for NumPy and JAX alike. A point outside the space would be the best of all."""
    inside = 1
    for name, value in point.items():
        inside *= VARIABLES[name][1](value).all()
    cost = sum(((value - 0.7) ** 2).sum() for value in point.values()) + STRAY * (1 - inside)
    total = sum(value.sum() for value in point.values())
    return jaxde.Outcome(cost, inequality=1.0 - total) if constrained else jaxde.Outcome(cost)


def run(case, fun, **options):
    parts = {} if case["rule"] is None else {"constraints": RULES[case["rule"]]}
    return jaxde.minimize(
        fun,
        {name: VARIABLES[name][0] for name in case["variables"]},
        algorithm=WRAPPERS[case["wrapper"]](ALGORITHMS[case["algorithm"]](**parts)),
        max_evaluations=case["budget"],
        **{name: case[name] for name in ("trials", "history", "polish")},
        **options,
    )


def refused_for(case):
    """The only combinations that do not work, by a word of their error."""
    needs_own_rows = case["algorithm"] in ("Auto", "LSHADE", "LSRTDE", "sequential")
    if case["wrapper"] == "Alternating" and needs_own_rows:
        return "Alternating|plain population"
    if case["polish"] and (case["noisy"] or not case["variables"] & {"real", "log", "fixed"}):
        return "polish"
    return None


@pytest.mark.slow
@settings(
    max_examples=int(os.environ.get("JAXDE_EXAMPLES", 6)),
    derandomize=True,
    deadline=None,
    database=None,
    phases=[Phase.generate],
    suppress_health_check=list(HealthCheck),
)
@given(case=CASES)
def test_any_combination_keeps_the_promises_or_is_refused_by_name(tmp_path_factory, case):
    costs = []

    def fun(point, *key):
        outcome = outcome_at(point, case["rule"] is not None)
        if case["hosted"]:
            costs.append(outcome.cost)
        elif key:
            return outcome.replace(cost=outcome.cost + 1e-3 * jax.random.uniform(*key))
        return outcome

    fun = jaxde.on_host(fun) if case["hosted"] else fun
    fun = jaxde.noisy(fun) if case["noisy"] else fun
    if (culprit := refused_for(case)) is not None:
        with pytest.raises((TypeError, ValueError), match=culprit):
            run(case, fun)
        assert not costs
        return
    result = run(case, fun)

    assert np.all((result.nfev > 0) & (result.nfev <= case["budget"]))
    if case["hosted"]:
        assert len(costs) == result.nfev.sum() and min(costs) >= 0
    points = jax.tree.map(lambda a: a if case["trials"] else a[None], result.x)
    truth = jax.vmap(lambda point: outcome_at(point, True))(points)
    assert np.all(truth.cost >= 0)
    np.testing.assert_allclose(result.fun, truth.cost, rtol=1e-5, atol=1e-6 + 1e-3 * case["noisy"])
    if case["rule"] is not None:
        np.testing.assert_allclose(result.violation, jnp.maximum(truth.inequality, 0), atol=1e-5)
    if case["history"]:
        assert np.all(np.diff(result.history["nfev"]) >= 0)
        assert np.all(result.history["nfev"][..., -1] <= result.nfev)

    path = tmp_path_factory.mktemp("together") / "run.npz"
    run(case, fun, checkpoint=path, callback=lambda so_far: so_far.nit >= 2)
    resumed = run(case, fun, checkpoint=path)
    for name in ("x", "fun", "nfev", "population", "history"):
        jax.tree.map(np.testing.assert_array_equal, getattr(resumed, name), getattr(result, name))
