"""Test the same columns of one design in many responses."""

import numpy as np

from sebr_jax.core import checks, devices
from sebr_jax.core.settings import usual_promotion
from sebr_jax.core.tracing import is_traced, namespace, narrow, under_transformation
from sebr_jax.core.typing import Data
from sebr_jax.screening import blocks
from sebr_jax.screening.design import read_design, tested_columns
from sebr_jax.screening.table import Screen, tabulated
from sebr_jax.transform.numerics.other_noises import NOISES
from sebr_jax.transform.response.observations import Inputs


def screen(
    X: Data,
    Y: Data,
    *,
    test: Data = None,
    noise: str = "normal",
    weights: Data = None,
    cluster: Data = None,
    strata: Data = None,
    num_strata: int | None = None,
    detection_limit: Data = None,
    level: float = 0.95,
    keep_separated: bool = False,
    batch_size: int | None = None,
    progress: bool | None = None,
) -> Screen:
    """Fit g(y) = xᵀθ + noise to every column of Y, each with its own g, and test some slopes.

    It takes no key and makes no draws. Only the ranks within each response matter.

    Args:
        X: Covariates, (n, p). Every model has an intercept already.
        Y: Responses, (n, responses): an array, a frame, a sparse matrix, or an array on disk, which
            is read a part at a time. A NaN leaves that row out of that response alone.
        test: The number or name of a column of X, or a list of them to test jointly. By default, all.
        noise: "normal", "logistic", "gumbel_min" or "gumbel_max", as for `sblm`.
        weights: How many times each row counts, (n,).
        cluster: A label for each row, (n,). Rows that share one may depend on each other.
        strata: A label for each row, (n,). In every response, each stratum has its own g.
        num_strata: Says that `strata` holds the numbers below this. Traced labels need it.
        detection_limit: One number, or one for each response. Values at or below it count as equal.
        level: Of the intervals.
        keep_separated: Give results for separated responses too, and count them in `fdr`. They are
            still not `ok`, since only the prior keeps their slopes finite.
        batch_size: Responses fitted at once on a device. It changes the result by rounding only.
        progress: Show a progress bar. By default one appears after two seconds. There is none under a trace.

    Returns:
        A `Screen`, with an entry for each response in their order.

    Examples:
        >>> import numpy as np
        >>> import sebr_jax as sj
        >>> rng = np.random.default_rng(0)
        >>> X, Z = rng.normal(size=(60, 2)), rng.normal(size=(60, 500))
        >>> Z[:, 7] += 1.5 * X[:, 1]
        >>> found = sj.screen(X, np.maximum(Z, 0) ** 2, test=1, progress=False)
        >>> np.flatnonzero(found.fdr < 0.01).tolist()
        [7]
    """
    found = screened(
        Inputs({"X": X}, Y, weights, cluster=cluster, strata=strata, num_strata=num_strata),
        test=test,
        noise=noise,
        detection_limit=detection_limit,
        level=level,
        keep_separated=keep_separated,
        batch_size=batch_size,
        progress=progress,
    )
    dtype, device = checks.working_dtype(checks.as_rows(X, "X")), devices.committed(X, Y)
    return devices.place(narrow(found, dtype), device)


@usual_promotion()
def screened(
    inputs: Inputs,
    *,
    test: Data,
    noise: str,
    detection_limit: Data,
    level: float,
    keep_separated: bool,
    batch_size: int | None,
    progress: bool | None,
) -> Screen:
    """As `screen`, with concrete results left on the host in float64, where p-values reach 1e-308."""
    X, Y = inputs.covariates["X"], inputs.y
    law, tail = NOISES[checks.as_choice(noise, "noise", list(NOISES))], checks.interval_ends(level)
    keep_separated = checks.as_flag(keep_separated, "keep_separated")
    progress = None if progress is None else checks.as_flag(progress, "progress")
    matrix, responses = checks.as_rows(X, "X"), blocks.as_responses(Y)
    _require_matching_rows(len(matrix), responses.shape)
    checks.warn_if_shuffled(X, Y, "X")
    tested = tested_columns(test, X)
    limit = detection_limits(detection_limit, getattr(Y, "columns", range(responses.shape[1])))
    device = devices.committed(X, Y)
    with devices.working_on(device):
        design, given = read_design(X, tested, inputs, law, checks.working_dtype(matrix))
        size = blocks.block_size(design) if batch_size is None else batch_size
        size = checks.as_count(size, "batch_size")
        if under_transformation() or devices.is_accelerator(devices.committed(Y)):
            values = responses if hasattr(Y, "sharding") else checks.as_numbers(responses, "Y")
            found = blocks.in_one_program(design, given, values, limit, size=size)
        else:
            found = blocks.streamed(design, given, responses, limit, size, progress)
    one_column = len(tested) == 1 and np.ndim(test) == 0
    found = found if is_traced(found) else narrow(found, np.float64)
    return tabulated(found, tail[0], keep_separated=keep_separated, one_column=one_column)


def _require_matching_rows(n: int, shape: tuple[int, int]) -> None:
    if shape[0] != n:
        fix = "It looks transposed, so pass Y.T." if shape[1] == n else ""
        raise ValueError(
            f"X has {n:,} rows, but Y has shape {tuple(shape)}. Y needs a row for each row of X, "
            f"and a column for each response. {fix}".strip()
        )
    if not shape[1]:
        raise ValueError("Y has no columns; pass at least one response.")


def detection_limits(given: Data, names: Data) -> Data:
    """The limit of each of the named responses. A Series or a dict is matched to the columns of a frame."""
    count = len(names)
    fix = "Every response needs one; give -inf to one that has none."
    if hasattr(given, "keys") and np.ndim(given) < 2 and hasattr(names, "equals"):
        if lacking := [name for name in names if name not in given]:
            raise ValueError(f"detection_limit lacks the response {lacking[0]!r}. {fix}")
        given = [given[name] for name in names]
    limit = checks.as_vector(-np.inf if given is None else given, "detection_limit")
    if len(limit) not in (1, count):
        raise ValueError(
            f"detection_limit has {len(limit):,} values, but there are {count:,} responses. "
            "Pass one for each, or one for all."
        )
    checks.require(limit == limit, limit, "detection_limit", fix)
    return namespace(limit).broadcast_to(limit, (count,))
