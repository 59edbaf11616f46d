"""PCA/LDA as a scikit-learn estimator."""

from numbers import Integral
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils import check_random_state
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from neurocohort.pipeline.inference.confounds import Confounds
from neurocohort.pipeline.learn.discriminant import Contrast, Leading, Spectrum, count_components, fit_discriminant
from neurocohort.pipeline.learn.nested import choose_components
from neurocohort.pipeline.learn.splits import Fold, inner_folds


class PCALDA(ClassifierMixin, BaseEstimator):
    """PCA, then Fisher's discriminant with a cut midway between the means of two classes.

    It equals ``PCA(n_components, svd_solver="full")`` followed by ``LinearDiscriminantAnalysis(priors=[0.5, 0.5])``.

    Parameters
    ----------
    n_components : int or "auto"
        Number of principal components, at most the rank of the data and the number of samples less two.
        "auto" chooses it by 5-fold cross-validation, which takes every sample to be a different person.
    random_state : int, RandomState or None
        Seeds those folds.

    Attributes
    ----------
    classes_ : (2,); a positive decision function means ``classes_[1]``
    coef_ : (1, n_features)
    intercept_ : (1,)
    n_components_ : the number of components used
    """

    def __init__(self, n_components: int | Literal["auto"] = "auto", *, random_state: Any = 0) -> None:
        self.n_components = n_components
        self.random_state = random_state

    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        """Fit samples (n_samples, n_features) of exactly two classes."""
        if self.n_components != "auto" and not (isinstance(self.n_components, Integral) and int(self.n_components) > 0):
            raise ValueError(f"n_components must be 'auto' or a positive integer, not {self.n_components!r}.")
        values, y = validate_data(self, X, y, dtype=np.float64)
        check_classification_targets(y)
        self.classes_, codes = np.unique(y, return_inverse=True)
        if len(self.classes_) != 2:
            raise ValueError(f"Only binary classification is supported, but y has {len(self.classes_)} class(es).")
        labels, mean = codes[None] == 1, values.mean(axis=0)
        centred, everyone = values - mean, np.arange(len(values))
        gram = centred @ centred.T if centred.shape[1] > len(centred) else None

        if self.n_components == "auto":
            seed = self.random_state
            seed = int(seed if isinstance(seed, Integral) else check_random_state(seed).randint(2**31))
            folds = inner_folds(everyone, everyone, np.zeros_like(everyone), seed=seed)
            rule = choose_components(folds, [_spectrum(centred, gram, fold) for fold in folds], labels)
        else:
            rule = Leading(int(self.n_components))
        spectrum = _spectrum(centred, gram, Fold(everyone, everyone[:0]))
        model = fit_discriminant(spectrum, Contrast.of(spectrum, labels), rule)
        self.n_components_ = int(model.components[0])
        self.coef_ = model.scale * (model.coefficients / spectrum.eigenvalues) @ spectrum.train.T @ centred
        self.intercept_ = -(model.scale * model.offset)[0] - self.coef_ @ mean
        return self

    def decision_function(self, X: ArrayLike) -> np.ndarray:
        """Give each sample's score: LDA's log odds of ``classes_[1]``."""
        check_is_fitted(self)
        return validate_data(self, X, dtype=np.float64, reset=False) @ self.coef_[0] + self.intercept_[0]

    def predict(self, X: ArrayLike) -> np.ndarray:
        positive = self.decision_function(X) > 0
        return self.classes_[positive.astype(int)]

    def predict_proba(self, X: ArrayLike) -> np.ndarray:
        """Give LDA's posterior under equal priors. It is not calibrated, and is too sure with many components."""
        return expit(self.decision_function(X)[:, None] * [-1, 1])

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags


def _spectrum(values: np.ndarray, gram: np.ndarray | None, fold: Fold) -> Spectrum:
    """Decompose wide data by its Gram matrix, and tall data by its SVD."""
    train, test = fold
    total, features = float(np.einsum("sf,sf->s", values, values)[train].sum()), values.shape[1]
    if gram is not None:
        adjusted = Confounds.encode({}, len(gram)).regression(train).adjust_gram(gram, train)
        return Spectrum.of_gram(adjusted[train], adjusted[test], features=features, total=total)
    centred = values - values[train].mean(axis=0)
    left, singular, right = np.linalg.svd(centred[train], full_matrices=False)
    rank = count_components(singular**2, total, subjects=len(train))
    return Spectrum(singular[:rank] ** 2, left[:, :rank], centred[test] @ right[:rank].T / singular[:rank], features)
