"""Each example, in its quick form, prints the result that it is there to show."""

import itertools
import json
import math
import pathlib
import re
import runpy
import sys

import numpy as np
import pytest
from scipy import optimize

FOLDER = pathlib.Path(__file__).parents[2] / "examples"
SCRIPTS = {path.stem: path for path in FOLDER.glob("**/*.py") if "__main__" in path.read_text()}
N = r"(-?\d[\d,]*\.?\d*(?:e[-+]\d+)?)"
RATIO = rf"^\|.* \| {N} \| [\d.]+% \| \d+ \|$"  # of a measured count to the published one

# For each script: patterns, with the range of every number that they find.
FIGURES = {
    "adaptive_table": [(rf"\) \| {N} \(", 3e-10, 3e-8)],
    "bilevel": [(rf"differ by {N}", 0, 1e-3), (rf"to {N} in 60 steps", 0, 1e-2)],
    "evolution_strategy": [(rf"fun: {N}", 0, 1e-6), (rf"x: \[{N}", 0.99, 1.01)],
    "feoktistov_tables": [(RATIO, 0.85, 1.15)],
    "price_tables": [(RATIO, 0.8, 1.2)],
    "quickstart": [(rf"fun: {N}", 0, 1e-4), (rf"success: {N} \(", 19, 20)],
    "storn_price_1997": [(RATIO, 0.85, 1.15)],
    "tables": [(RATIO, 0.8, 1.25)],
    "tours": [(rf"Adjacency matrix \| {N}", 0, 50), (rf"rand/1/bin \| {N}", 50, 60)],
    "moving_peaks": [(rf"DynDE\(\)` \| {N}", 0, 14), (rf"size=50\)` \| {N}", 14, math.inf)],
    "noisy_sphere": [(rf"final best \| {N}", 0, 1e-10), (rf"Averaged\(de\)` \| {N}", 0, 1e-10)],
    "policy_search": [(rf"fresh episodes: +{N}", -1000, 0)],  # at random, about -1,200
    "tune_classifier": [(rf"held out: {N}%", 0, 5)],
    "two_processes": [(rf"success: {N} \(", 5, 5), (rf"Process 1 of {N}", 2, 2)],
    "zielinski": [(RATIO, 0.8, 1.6), (rf"\| NoAcc \| {N}%", 0, 0)],
    "zielinski_adaptive": [(rf"g08 \| 100% 1,356 / 100% {N}", 700, 2200)],
    "zielinski_comparison": [
        (rf"3,024 \| 100% {N}", 2500, 5000),
        (rf"0.0123 \| {N}", 0.012, 0.013),
    ],
    "choquet": [(rf"largest error {N}", 0, 0.05)],
    "earthquakes": [(rf"{N} of 4 events located", 4, 4)],
    "erasure_codes": [(rf"threshold {N}", 0.4939, 0.5)],
    "hopper": [(rf"mean error {N} cm in 1000", 0, 15)],
    "iir_filter": [(rf"{N} of 64 trials meet", 1, 64), (rf"pole radius {N}", 0, 0.999)],
    "image_registration": [(rf"one voxel in 81: mismatch \[ *{N}", 0, 1)],
    "inverse_mandelbrot": [(rf"^a = {N}", 0.9, 1.1), (rf", b = {N}", 1.9, 2.1)],
    "lorenz": [(rf"rho {N}", 21, 35), (rf"sigma {N}", 7.5, 12.5)],
    "mirror": [(rf"misplaces {N}%", 0, 2)],
    "threshold_network": [(rf"{N}% of 5000", 90, 100)],
    "xray_reflectivity": [(rf"{N} of 16 trials are near", 1, 16)],
}
# The applications also exit with an error if their own check fails.
MARKS = {name: [pytest.mark.heavy] for name in SCRIPTS if SCRIPTS[name].parent != FOLDER}
MARKS |= {"policy_search": [pytest.mark.gymnax], "quickstart": [pytest.mark.versions]}


@pytest.fixture
def output_of(tmp_path, monkeypatch, capsys):
    def run(name):
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(sys, "argv", [str(SCRIPTS[name]), "--quick"])
        monkeypatch.syspath_prepend(SCRIPTS[name].parent)
        runpy.run_path(str(SCRIPTS[name]), run_name="__main__")
        return capsys.readouterr().out

    return run


def test_every_example_has_a_test():
    assert SCRIPTS.keys() - FIGURES.keys() == {"external_program", "uncertainty"}


@pytest.mark.slow
@pytest.mark.parametrize("name", [pytest.param(n, marks=MARKS.get(n, ())) for n in FIGURES])
def test_an_example_has_its_result(output_of, name):
    output = output_of(name)
    for pattern, least, most in FIGURES[name]:
        found = [float(text.replace(",", "")) for text in re.findall(pattern, output, re.MULTILINE)]
        assert found and least <= min(found) <= max(found) <= most, (pattern, output)


@pytest.mark.slow
def test_the_calibration_answers_with_the_best_call_in_its_log(output_of, tmp_path):
    answer = json.loads(output_of("external_program").partition("Answer:")[2])
    lines = (tmp_path / "calibration" / "calls.jsonl").read_text().splitlines()
    calls = [call for call in map(json.loads, lines) if call["cost"] is not None]
    best = min(calls, key=lambda call: call["cost"])
    assert len(lines) == 40 and best["cost"] < calls[0]["cost"]
    assert answer == pytest.approx(best["point"] | {"misfit": best["cost"]})


@pytest.mark.slow
def test_three_kinds_of_error_bars_agree_with_each_other_and_with_scipy(output_of):
    def curve(t, amplitude, damping, frequency, phase):
        return amplitude * np.exp(-damping * t) * np.cos(frequency * t + phase)

    rows = [line.split()[2:] for line in output_of("uncertainty").splitlines()[1:]]
    fit, hessian, *others = np.array(rows, float).T
    example = runpy.run_path(str(SCRIPTS["uncertainty"]))
    data = example["measurements"](np.random.default_rng(0))
    x, covariance = optimize.curve_fit(curve, example["TIMES"], data, example["TRUTH"])
    scipys = np.sqrt(np.diag(covariance))
    np.testing.assert_allclose((fit - x) / scipys, 0, atol=0.02)
    # SciPy leaves the residuals' own curvature out of the Hessian.
    np.testing.assert_allclose(hessian, scipys, rtol=0.06)
    # 400 copies give a standard error to 3.5%.
    assert len(others) == 2
    for one, other in itertools.combinations([scipys, hessian, *others], 2):
        np.testing.assert_allclose(one, other, rtol=0.17)
