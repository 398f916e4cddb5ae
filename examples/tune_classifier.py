"""Tune a scikit-learn pipeline over names, integers and log-scaled reals.

It classifies half of scikit-learn's digits, and the other half tests the winner. Needs
`pip install scikit-learn`.
"""

import argparse
import warnings

from sklearn.datasets import load_digits
from sklearn.decomposition import PCA
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import cross_val_score, train_test_split
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MinMaxScaler, StandardScaler
from sklearn.svm import SVC

import jaxde

SCALERS = {None: "passthrough", "range": MinMaxScaler(), "standard": StandardScaler()}
SPACE = {
    "scaler": jaxde.Choice(list(SCALERS)),
    "components": jaxde.Integer(2, 60),
    "kernel": jaxde.Choice(["linear", "poly", "rbf", "sigmoid"]),
    "degree": jaxde.Integer(2, 5),
    "C": jaxde.Real(1e-3, 1e3, log=True),
    "gamma": jaxde.Real(1e-6, 1e1, log=True),
}
IMAGES, TEST_IMAGES, DIGITS, TEST_DIGITS = train_test_split(
    *load_digits(return_X_y=True), test_size=0.5, random_state=0
)


def model(p):
    machine = SVC(C=p["C"], kernel=p["kernel"], degree=p["degree"], gamma=p["gamma"])
    machine.set_params(max_iter=10_000)  # with some settings it would never end
    return make_pipeline(SCALERS[p["scaler"]], PCA(p["components"], svd_solver="full"), machine)


def validation_error(p):
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        return 1 - cross_val_score(model(p), IMAGES, DIGITS, cv=3, error_score="raise").mean()


def held_out_error(p):
    return 1 - model(p).fit(IMAGES, DIGITS).score(TEST_IMAGES, TEST_DIGITS)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="fewer evaluations")
    evaluations = 40 if parser.parse_args().quick else 300

    fun = jaxde.on_host(validation_error, workers=2, cache=True)
    result = jaxde.minimize(fun, SPACE, max_evaluations=evaluations)
    print(result)
    print(f"Error on the digits that were held out: {held_out_error(result.x):.2%}")


if __name__ == "__main__":
    main()
