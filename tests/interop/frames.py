"""A small data frame with every kind of column, and the fits kept as version-1 files."""

import numpy as np
import pandas as pd

FORMULA = "income ~ scale(age) + `years of école` + job"
_CHAINS = {"num_warmup": 20, "num_chains": 2}
STORED = {
    "sblm": (
        "log(income) ~ bs(age, df=4) + poly(`years of école`, 2) + C(job, contr.sum) * member",
        {},
    ),
    "sbqr": (FORMULA, {"tau": [0.25, 0.75]} | _CHAINS),
    "sbgp": ("income ~ age | job", {}),
    "sbsm": ("income ~ age", _CHAINS),
    "sblm_hs": (FORMULA, _CHAINS),
    "sblm_ssvs": (FORMULA, _CHAINS),
    "sblm_modelsel": (FORMULA, {}),
    "blm": (FORMULA, {}),
    "bqr": (FORMULA, _CHAINS),
    "bgp": ("income ~ age", {"num_neighbors": 5}),
    "blm_box_cox": (FORMULA, _CHAINS),
    "bgp_box_cox": ("income ~ age", _CHAINS),
    "bsm_box_cox": ("income ~ age", _CHAINS),
    "blm_hs_box_cox": (FORMULA, _CHAINS),
}


def people(n=60):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {
            "age": rng.uniform(20, 60, n),
            "years of école": rng.integers(8, 18, n),
            "job": np.resize(["clerk", "<b>nurse</b>", "smith"], n),
            "member": rng.random(n) < 0.5,
        },
        index=[f"p{i % 50}" for i in range(n)],
    )
    z = 0.08 * frame["age"] + (frame["job"] == "smith") + rng.normal(size=n)
    return frame.assign(income=np.exp(z.to_numpy() / 2))
