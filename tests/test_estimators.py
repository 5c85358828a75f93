import numpy as np
import pandas as pd
from sklearn.datasets import load_digits, load_wine
from sklearn.decomposition import PCA
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

from physnet.estimators import CoupledLearningClassifier, CoupledLearningRegressor


@parametrize_with_checks(
    [
        CoupledLearningClassifier(16, steps=25, lr=0.03),
        CoupledLearningRegressor(16, steps=25, lr=0.03),
    ]
)
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def test_pipeline_on_digits():
    pipeline = make_pipeline(PCA(25), CoupledLearningClassifier(steps=300, random_state=0))
    assert cross_val_score(pipeline, *load_digits(return_X_y=True), cv=2).mean() > 0.9


def test_grid_search_on_an_unscaled_table_with_text_labels():
    table, labels = load_wine(return_X_y=True, as_frame=True)
    search = GridSearchCV(
        CoupledLearningClassifier(steps=60, random_state=0), {"lr": [1e-7, 0.01]}, cv=2
    )
    search.fit(table, pd.Series(["red", "white", "rosé"])[labels])
    assert search.best_params_ == {"lr": 0.01}
    assert search.best_score_ > 0.9
    assert set(search.predict(table)) == {"red", "white", "rosé"}


def test_regression_is_nonlinear():
    x = np.random.default_rng(0).uniform(-1, 1, (400, 2))
    table, y = x * [1e4, 1e-3] + 7, 5000 + 300 * x[:, 0] * x[:, 1]
    assert (
        CoupledLearningRegressor(random_state=0)
        .fit(table[:300], y[:300])
        .score(table[300:], y[300:])
        > 0.95
    )
