"""The paper's model labels, and where its studies are kept."""

from pathlib import Path

import pandas as pd

import sebr_jax as sj

OUT = Path("benchmarks/out")
_VARIANTS = {"": {}, "prior": {"approx": "prior"}, "fixed": {"fixed_g": True}}


def fit(label: str, key, X, y, **options):
    """A label is the paper's, such as "sblm(prior)" or "blm(box-cox)", perhaps with " refined"."""
    name, _, method = label.partition(" ")
    name, _, variant = name.rstrip(")").partition("(")
    if name.startswith("sb"):
        return getattr(sj, name)(
            key, X, y, method=method or "paper", **_VARIANTS[variant], **options
        )
    name = {"gp": "bgp"}.get(name, name) + ("_box_cox" if variant else "")
    return getattr(sj.baselines, name)(key, X, y, **options)


def study(name: str, trial, settings: list[dict], replicates: int = 100, **options) -> pd.DataFrame:
    """Finished batches are kept, so the figures reuse the tables' runs."""
    rows = pd.DataFrame(sj.run_study(trial, settings, 0, replicates, out=OUT / name, **options))
    if not rows.ok.all():
        print(rows[~rows.ok].to_string())
    return rows[rows.ok]
