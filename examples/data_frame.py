"""From a data frame to a summary, plots, a saved file and predictions."""

import matplotlib.pyplot as plt
from statsmodels.datasets import fair

import sebr_jax as sj

# Time spent in affairs, from Fair (1978): zero for two in three respondents, with a long tail.
frame = fair.load_pandas().data.sample(1000, random_state=0)
result = sj.fit("affairs ~ rate_marriage + yrs_married + age + C(religious)", frame)
print(result.summary())
print(result.effects())

figure, axes = plt.subplots(2, 3, figsize=(13, 7), layout="constrained")
first, *others = axes.flat
result.plot("curve", column="yrs_married", credible="mean", ax=first)
kinds = ["effects", "transformation", "predictions", "ecdf", "pit"]
for ax, kind in zip(others, kinds, strict=True):
    result.plot(kind, ax=ax)
figure.savefig("affairs.png", dpi=80)

result.save("affairs.sebr")
print(sj.load("affairs.sebr").predict(frame.head()))
