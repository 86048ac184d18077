"""Three quantiles of food spending against income, in Engel's household data."""

import pandas as pd
from statsmodels.datasets import engel

import sebr_jax as sj

frame = engel.load_pandas().data
result = sj.fit("foodexp ~ log(income)", frame, model="sbqr", tau=[0.1, 0.5, 0.9], num_draws=2000)
print(result.summary())
print(result.predict(pd.DataFrame({"income": [500, 1000, 2000]})).filter(like="quantile"))
print(
    (result.predict(frame).filter(like="quantile").ge(frame["foodexp"], axis=0))
    .mean()
    .rename("share below")
)
