"""What every estimator has: a stored jump law, its density, and its pickle format."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from skdecompound._compat.estimators import FORMAT_VERSION, in_present_format
from skdecompound._law.density import levy_density
from skdecompound._law.fitted import FittedLaw
from skdecompound._law.measure import LevyMeasure
from skdecompound._utils import parameters
from skdecompound._utils.columns import as_vector, as_weights
from skdecompound._utils.pickling import PickledByPublicName
from skdecompound._utils.typing import Array

_MISSING_EXPOSURE = (
    "This model was fitted with exposure, so it needs each row's exposure here too: "
    "pass exposure=... A regressor can take it from X instead, with exposure_column. "
    "For the fit and score of a search, a pipeline or "
    "cross_val_score, and for a pipeline's predict, first call "
    "sklearn.set_config(enable_metadata_routing=True). Elsewhere scikit-learn passes "
    "nothing on, so call the model itself: after a search, "
    "search.best_estimator_.predict(X, exposure=...); in a pipeline, "
    "pipeline[-1].score_samples(pipeline[:-1].transform(X), exposure=...); in place "
    "of cross_val_predict, loop over KFold().split(X)."
)


class JumpModel(PickledByPublicName, BaseEstimator):
    levy_measure_: LevyMeasure
    n_features_in_: int
    _format_version: int
    _law_fields: dict[str, Any]
    _time_step: float
    _needs_exposure: bool

    def smoothed_density(
        self,
        x: ArrayLike | None = None,
        *,
        bandwidth: float | str = "auto",
        normalize: bool = True,
    ) -> pd.Series:
        """Return a density of the jump sizes.

        If all jumps have one sign, none of the density lies on the other side of zero.

        Parameters
        ----------
        x : array-like of shape (n,), default=None
            Jump sizes; by default, enough to draw the whole density.
        bandwidth : float or "auto", default="auto"
            The deviation of a normal kernel on each atom. Auto chooses it by a plug-in
            rule, or returns the fitted density itself if that is smooth.
        normalize : bool, default=True
            Whether to return the density of one jump, which integrates to one, or
            the Levy density, which integrates to ``rate_``.

        Returns
        -------
        Series
            The density, indexed by jump size.
        """
        law = self._law()
        normalize = parameters.flag("normalize", normalize)
        sizes, density = levy_density(
            law,
            None if x is None else as_vector(x, "x"),
            parameters.positive_or_auto("bandwidth", bandwidth),
        )
        if normalize and law.rate:
            density /= law.rate
        return pd.Series(density, index=pd.Index(sizes, name="size"), name="density")

    def _law(self) -> FittedLaw:
        check_is_fitted(self)
        return FittedLaw(**self._law_fields)

    def _keep(self, law: FittedLaw) -> None:
        """Store the law, and set the attributes that follow from it."""
        self._format_version, self._law_fields = FORMAT_VERSION, law.as_fields()
        self.levy_measure_ = law.measure()
        self.rate_ = self.levy_measure_.total_mass
        self.grid_ = self.levy_measure_.atoms.copy()

    def _require_exposure(self, exposure: ArrayLike | None) -> None:
        if exposure is None and self._needs_exposure:
            raise ValueError(_MISSING_EXPOSURE)

    @staticmethod
    def _mean(scores: Array, sample_weight: ArrayLike | None) -> float:
        return float(np.average(scores, weights=as_weights(sample_weight, len(scores))))

    def _become(self, draft: "JumpModel") -> None:
        """Take over the copy that a fit worked on, so that errors change nothing."""
        self.__dict__.pop("feature_names_in_", None)
        self.__dict__.update(vars(draft))

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_law_fields")

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(in_present_format(type(self), state))
