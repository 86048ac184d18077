"""The scikit-learn estimator."""

from sebr_jax.core.extras import require

require("sklearn", "sklearn")

from sebr_jax.interop.sklearn import SeBRRegressor  # noqa: E402

__all__ = ["SeBRRegressor"]
