"""scikit-learn estimators: a layered resistor network, trained by a local rule, on any table."""

import math
from collections.abc import Callable, Sequence
from typing import Self

import numpy as np
import torch
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.preprocessing import StandardScaler
from sklearn.utils import Tags, check_random_state
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data
from torch import Tensor

from physnet._checks import as_count
from physnet.networks.base import squared_error
from physnet.networks.layered import LayeredNetwork
from physnet.networks.weights import FLOOR
from physnet.optim import CoupledLearningOptimizer
from physnet.rules.base import Rule

__all__ = ["CoupledLearningClassifier", "CoupledLearningRegressor"]


class _Estimator(BaseEstimator):
    def __init__(
        self,
        hidden: int | Sequence[int] = 64,
        *,
        steps: int = 1000,
        lr: float = 0.01,
        eta: float = 0.1,
        rule: str | Rule = "centered",
        batch_size: int = 64,
        random_state: int | np.random.RandomState | None = None,
    ) -> None:
        self.hidden = hidden
        self.steps = steps
        self.lr = lr
        self.eta = eta
        self.rule = rule
        self.batch_size = batch_size
        self.random_state = random_state

    def _inputs(self, X: np.ndarray) -> Tensor:
        # The constant input gives each node a bias on the scale of its other inputs.
        return torch.from_numpy(np.c_[self.scaler_.transform(X), np.ones(len(X))])

    def _fit(
        self, X: np.ndarray, y: Tensor, width: int, loss: Callable[[Tensor, Tensor], Tensor]
    ) -> Self:
        steps = as_count(self.steps, "steps")
        batch = as_count(self.batch_size, "batch_size")
        rng = check_random_state(self.random_state)
        sizes = [X.shape[1] + 1, *np.atleast_1d(self.hidden).tolist(), width]
        # Each layer averages its inputs, which shrinks the signal by the root of their number.
        gain = math.sqrt(math.prod(as_count(size, "hidden") for size in sizes[:-1]))
        net = LayeredNetwork(sizes, gain=gain, seed=rng.randint(2**31 - 1))
        net.bounds["conductance"] = (FLOOR, math.inf)
        optimizer = CoupledLearningOptimizer(
            net,
            self.lr,
            self.eta,
            rule=self.rule,
            base=torch.optim.Adam,
            seed=rng.randint(2**31 - 1),
        )
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
        self.scaler_ = StandardScaler().set_output(transform="default").fit(X)
        x = self._inputs(X)
        with torch.enable_grad():
            for _ in range(steps):
                chosen: slice | Tensor = slice(None)
                if batch < len(x):
                    chosen = torch.from_numpy(rng.randint(len(x), size=batch))
                optimizer.zero_grad()
                loss(net(x[chosen]), y[chosen]).backward()
                optimizer.step()
                schedule.step()
        optimizer.zero_grad()
        net.rule = None
        self.network_ = net
        return self

    def _outputs(self, X: ArrayLike) -> Tensor:
        check_is_fitted(self, "network_")
        x = self._inputs(validate_data(self, X, reset=False, dtype=np.float64))
        with torch.no_grad():
            return torch.cat([self.network_(part) for part in x.split(4096)])


class CoupledLearningClassifier(ClassifierMixin, _Estimator):
    """A classifier with one output node for each class. It standardises its own features.

    Args:
        hidden: The width of each hidden layer.
        steps: Steps of Adam on the rule's update, with a rate that falls from `lr` to 0.
        eta, rule: As for `CoupledLearningOptimizer`.

    Attributes:
        network_: The trained `LayeredNetwork`.

    Example:
        >>> from physnet.estimators import CoupledLearningClassifier
        >>> X = [[0.0], [1.0], [4.0], [5.0]]
        >>> model = CoupledLearningClassifier(hidden=8, steps=200, random_state=0)
        >>> model.fit(X, ["low", "low", "high", "high"]).predict([[0.5], [4.5]]).tolist()
        ['low', 'high']
    """

    _TEMPERATURE = 0.2

    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        features, targets = validate_data(self, X, y, dtype=np.float64)
        check_classification_targets(targets)
        self.classes_, labels = np.unique(targets, return_inverse=True)

        def loss(outputs: Tensor, wanted: Tensor) -> Tensor:
            logits = outputs / self._TEMPERATURE
            return self._TEMPERATURE * torch.nn.functional.cross_entropy(logits, wanted)

        return self._fit(
            features, torch.from_numpy(labels.astype(np.int64)), len(self.classes_), loss
        )

    def predict_proba(self, X: ArrayLike) -> np.ndarray:
        return (self._outputs(X) / self._TEMPERATURE).softmax(1).numpy()

    def predict(self, X: ArrayLike) -> np.ndarray:
        best = self.predict_proba(X).argmax(1)
        return self.classes_[best]


class CoupledLearningRegressor(RegressorMixin, _Estimator):
    """A regressor for one target or several. It takes the classifier's arguments, and standardises
    targets too.

    Example:
        >>> from physnet.estimators import CoupledLearningRegressor
        >>> X = [[0.0], [1.0], [2.0], [3.0]]
        >>> y = [1.0, 3.0, 5.0, 7.0]
        >>> model = CoupledLearningRegressor(hidden=8, steps=300, random_state=0).fit(X, y)
        >>> model.score(X, y) > 0.95
        True
    """

    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        features, targets = validate_data(
            self, X, y, dtype=np.float64, multi_output=True, y_numeric=True
        )
        self._shape = targets.shape[1:]
        columns = targets.reshape(len(targets), -1).astype(np.float64)
        self.target_scaler_ = StandardScaler().set_output(transform="default").fit(columns)
        scaled = torch.from_numpy(self.target_scaler_.transform(columns))
        return self._fit(features, scaled, scaled.shape[1], squared_error)

    def predict(self, X: ArrayLike) -> np.ndarray:
        outputs = self._outputs(X).numpy()
        return self.target_scaler_.inverse_transform(outputs).reshape(len(outputs), *self._shape)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags
