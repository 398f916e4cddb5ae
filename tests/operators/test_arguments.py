import jax
import numpy as np
import pytest

from jaxde import DE, Real
from jaxde import operators as op

REFUSED = [
    (lambda: DE("rand/0/bin"), ValueError, "strategy must be"),
    (lambda: DE("Rand6"), ValueError, "Rand5/Dir4"),
    (lambda: DE("Rand5", population_size=5), ValueError, "at least 6"),
    (lambda: DE(mutation=op.Directed(), population_size=3), ValueError, "at least 4"),
    (lambda: DE(mutation=op.Trigonometric), TypeError, "call it"),
    (lambda: DE(F=(1.0, 0.5)), ValueError, "Swap them"),
    (lambda: op.Differential("worst"), ValueError, "base must be one of"),
    (lambda: op.Differential(K=0.5), ValueError, "to_best=True"),
    (lambda: op.Differential(among=3), ValueError, 'base="best"'),
    (lambda: op.Differential(differences=-1), ValueError, "differences must be at least 0"),
    (lambda: op.Unrestricted("r1 == r2"), ValueError, "only must name pairs"),
    (lambda: op.WeightedSum({"r0": 2}), ValueError, "base must add up to 1"),
    (lambda: op.WeightedSum({"r0": 1}, {"r1": 1}), ValueError, "step must add up to 0"),
    (lambda: op.WeightedSum({"worst": 1}), TypeError, "base must be a dict of weights"),
    (lambda: op.WeightedSum({"r0": 1}, K=1), ValueError, "Pass pull too"),
    (lambda: op.WeightedSum({"r0": 1}, sort=["r1", "r2"]), TypeError, "list of groups"),
    (lambda: op.barycentric(0, 1), ValueError, "first must be at least 1"),
    (lambda: op.either_or(PF=1.5), ValueError, r"PF must be in \[0, 1\]"),
    (lambda: op.Either("rand/1", op.Directed()), TypeError, "first must be a function"),
    (lambda: op.Perturbed(op.Differential(), 0.1), TypeError, "noise must be a function"),
    (lambda: op.Dither("gamma", 1, 1), ValueError, "law must be one of"),
    (lambda: op.Dither("normal", 0.5), TypeError, "spread must be one number"),
    (lambda: op.Jitter("power", 0.5, 1), ValueError, "no spread"),
    (lambda: op.Gaussian(spread=0), ValueError, "spread must be above 0"),
    (lambda: op.Gaussian([np.nan]), ValueError, "center must be finite"),
    (lambda: op.Given([["a"]]), TypeError, "points must be made of real numbers"),
    (lambda: op.NPoint(0), ValueError, "cuts must be at least 1"),
    (lambda: op.Resample(0), ValueError, "tries must be at least 1"),
    (lambda: op.MuCommaLambda(1), ValueError, "mu must be at least 2"),
    (lambda: op.Tournament(0), ValueError, "opponents must be at least 1"),
    (lambda: op.Sequential(1.5), TypeError, "steps must be an integer"),
    (lambda: op.Auxiliary(every=0), ValueError, "every must be at least 1"),
    (lambda: op.Energetic(10, K=2), ValueError, r"K must be in \[0, 1\]"),
    (lambda: op.Energetic(10, floor=11), ValueError, "floor must be at most 10"),
    (lambda: DE(resize=op.Energetic(20)).init(0, Real(0, 1)), ValueError, "such as 60"),
]


@pytest.mark.parametrize(("make", "error", "message"), REFUSED, ids=[row[2] for row in REFUSED])
def test_a_mistake_is_refused_with_the_remedy(make, error, message):
    with pytest.raises(error, match=message):
        make()


def test_the_numbers_of_a_part_can_be_swept_with_vmap(lab):
    def mutants(K):
        draws = op.Draws(np.uint32([1, 2]))
        return op.line(K)(draws, lab.pool(np.eye(3), window=[0])).x[0]

    swept = np.sort(lab.jit(jax.vmap(mutants))(np.array([0.25, 0.5], "float32")))
    assert swept.tolist() == [[0, 0.25, 0.75], [0, 0.5, 0.5]]
