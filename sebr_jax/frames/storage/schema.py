"""The format of a saved fit: each tag, with its fields and the class that holds them today.

Tags and field names are the format, and the classes are not. If an attribute is renamed, map the
stored name to it here. If what a field means changes, raise `VERSION` and add an upgrade.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from sebr_jax.baselines.power import PowerTransformation
from sebr_jax.core.columns import Columns
from sebr_jax.core.extras import require
from sebr_jax.core.randomness import QuickKey
from sebr_jax.engine.proposal import Proposal
from sebr_jax.frames.design.levels import Levels
from sebr_jax.frames.design.redundancy import Redundancy
from sebr_jax.frames.fitting.fitted import FrameFit, GroupFits, RowClusters, RowWeights
from sebr_jax.frames.syntax.roles import Role
from sebr_jax.models.additive.curves import Curves
from sebr_jax.models.additive.grouping import Grouping
from sebr_jax.models.additive.margins import CyclicBasis
from sebr_jax.models.additive.posterior import AdditivePosterior
from sebr_jax.models.additive.predictor import AdditivePredictor, GroupDraws
from sebr_jax.models.additive.smooths import CURVED, LINE, SmoothBasis
from sebr_jax.models.additive.terms import Group, Smooth
from sebr_jax.models.design import LinearPredictor
from sebr_jax.models.gp.dense import DenseSolver
from sebr_jax.models.gp.fourier import FourierSeries
from sebr_jax.models.gp.kernels import Kernel
from sebr_jax.models.gp.model import ProcessPosterior
from sebr_jax.models.gp.predictors import PathPredictor, PluginPredictor, PointwisePredictor
from sebr_jax.models.gp.process import Process
from sebr_jax.models.gp.vecchia import VecchiaSolver
from sebr_jax.models.priors import PriorLaw
from sebr_jax.models.quantile.model import QuantilePosterior
from sebr_jax.models.sparse.inclusion import SelectionPosterior
from sebr_jax.models.sparse.models import SubsetsPosterior
from sebr_jax.models.spline.basis import SplineBasis
from sebr_jax.models.spline.model import SplinePosterior
from sebr_jax.models.user.covariates import Covariates
from sebr_jax.models.user.posterior import NumPyroPosterior, UserPredictor
from sebr_jax.models.user.program import Program
from sebr_jax.posterior.fit import Posterior
from sebr_jax.posterior.stratified import StratifiedPosterior
from sebr_jax.transform.curve.by_stratum import ByStratum
from sebr_jax.transform.curve.curve import Curve
from sebr_jax.transform.curve.knots import KnotTransformation
from sebr_jax.transform.curve.warped import WarpedTransformation
from sebr_jax.transform.mixture.link import Link
from sebr_jax.transform.numerics.interpolation import Interpolation
from sebr_jax.transform.numerics.noise import LaplaceNoise, NormalNoise
from sebr_jax.transform.numerics.other_noises import GumbelMaxNoise, GumbelMinNoise, LogisticNoise
from sebr_jax.transform.response.y_type import YType

FORMAT, VERSION = "sebr-jax-fit", 4

Fields = dict[str, Any]


class Layout(NamedTuple):
    cls: type
    attributes: dict[str, str]
    """The attribute that holds each stored field. A field that a file lacks takes its default."""

    def fields_of(self, record: Any) -> Fields:
        return {field: getattr(record, name) for field, name in self.attributes.items()}

    def build(self, fields: Fields) -> Any:
        return self.cls(**{self.attributes[field]: value for field, value in fields.items()})


def layout(cls: type, fields: str, **renamed: str) -> Layout:
    return Layout(cls, {field: renamed.get(field, field) for field in fields.split()})


_FIT = (
    "_transformation _offset ok theta _predictor _noise _reports _proposal "
    "model method num_chains _names"
)
_POSTERIORS: dict[str, Layout] = {
    "posterior": layout(Posterior, _FIT),
    "quantile_posterior": layout(QuantilePosterior, f"{_FIT} tau"),
    "process_posterior": layout(ProcessPosterior, f"{_FIT} hyperparameters"),
    "spline_posterior": layout(SplinePosterior, f"{_FIT} psi"),
    "selection_posterior": layout(SelectionPosterior, f"{_FIT} inclusion included"),
    "subsets_posterior": layout(
        SubsetsPosterior, f"{_FIT} inclusion included subset_probabilities"
    ),
    "additive_posterior": layout(
        AdditivePosterior, f"{_FIT} delta group_sd group_correlation edf spread_edf"
    ),
    "numpyro_posterior": layout(NumPyroPosterior, f"{_FIT} samples"),
    "stratified_posterior": layout(StratifiedPosterior, f"{_FIT} strata"),
    "by_stratum": layout(ByStratum, "curve nodes z"),
    "user_predictor": layout(UserPredictor, "values center unit params by_row probe program"),
    "program": layout(Program, "covariates link indexes num_rows"),
    "link": layout(Link, "lower upper"),
    "covariates": layout(Covariates, "keys shapes kinds"),
    "additive_predictor": layout(
        AdditivePredictor, "mean spread groups coefficients delta num_inputs"
    ),
    "curves": layout(Curves, "columns unit smooths linear"),
    "smooth_basis": layout(
        SmoothBasis, "margins columns by trends penalized widths among centers scale"
    ),
    "cyclic_basis": layout(CyclicBasis, "center period"),
    "grouping": layout(Grouping, "codes columns column slopes intercept"),
    "group_draws": layout(GroupDraws, "grouping key effects root"),
    "knots": layout(KnotTransformation, "y z support tail_slope tail_stretch"),
    "warped": layout(WarpedTransformation, "curve nodes z"),
    "curve": layout(Curve, "y t support tail_slope tail_bend y_type"),
    "y_type": layout(YType, "kind units per declared"),
    "power": layout(PowerTransformation, "power loc scale unit"),
    "normal_noise": layout(NormalNoise, ""),
    "logistic_noise": layout(LogisticNoise, ""),
    "gumbel_min_noise": layout(GumbelMinNoise, ""),
    "gumbel_max_noise": layout(GumbelMaxNoise, ""),
    "laplace_noise": layout(LaplaceNoise, "tau"),
    "linear_predictor": layout(LinearPredictor, "columns coefficients"),
    "plugin_predictor": layout(
        PluginPredictor, "process sigma kernel coefficients residual widened"
    ),
    "function_predictor": layout(
        PointwisePredictor, "process sigma kernels coefficients values candidate"
    ),
    "path_predictor": layout(
        PathPredictor, "process sigma kernels coefficients values candidate prior"
    ),
    "fourier_series": layout(FourierSeries, "frequencies weights"),
    "columns": layout(Columns, "center scale active whitening"),
    "spline_basis": layout(SplineBasis, "columns knots rotation"),
    "process": layout(Process, "solver mean locations columns ok kernel_name num_ranges"),
    "kernel": layout(Kernel, "range smoothness nugget name"),
    "dense_solver": layout(DenseSolver, "locs"),
    "vecchia_solver": layout(VecchiaSolver, "locs earlier others"),
    "proposal": layout(Proposal, "prior_basis places x_key ids packed prior_scale"),
    "places": layout(Interpolation, "cell fraction"),
    "quick_key": layout(QuickKey, "words"),
}


def layouts(with_formula: bool) -> dict[str, Layout]:
    """The layout of each tag. A fit to arrays opens without the packages that formulas need."""
    if not with_formula:
        return _POSTERIORS
    require("formulaic", "formula")
    from sebr_jax.frames.design.encoding import Encoding, Part

    return _POSTERIORS | {
        "result": layout(
            FrameFit, "posteriors _encoding _data num_dropped _weights _options _seed _clusters"
        ),
        "row_weights": layout(RowWeights, "values argument column"),
        "row_clusters": layout(RowClusters, "codes column"),
        "groups": layout(GroupFits, "_by _fits _failures _warnings"),
        "encoding": layout(
            Encoding, "formula columns kinds response covariates orders response_levels"
        ),
        "part": layout(Part, "terms transform_state levels names redundancy role"),
        "role": layout(Role, "kind in_spread k intercept cells period"),
        "smooth": layout(Smooth, "column k by period among"),
        "group": layout(Group, "column slopes intercept num_levels"),
        "prior_law": layout(PriorLaw, "family parameters"),
        "levels": layout(Levels, "labels counts declared"),
        "redundancy": layout(Redundancy, "columns terms intercepts weights tolerances"),
    }


def _from_version_1(tag: str, fields: Fields) -> tuple[str, Fields]:
    """A proposal held all the ranks, of which it read only each row's place among the knots."""
    if tag == "ranks":
        return "places", {"cell": fields["left"], "fraction": fields["fraction"]}
    if tag == "proposal":
        return tag, {"places": fields.pop("ranks")} | fields
    return tag, fields


def _from_version_2(tag: str, fields: Fields) -> tuple[str, Fields]:
    """A smooth term was one spline in one column, with one trend and one block.

    Otherwise version 3 only added fields, which take their defaults.
    """
    if tag != "smooth_basis":
        return tag, fields
    one = {"margins": fields["spline"], "columns": fields["column"]}
    one |= {"trends": (LINE,), "penalized": (CURVED,), "widths": fields["spline"].width}
    return tag, {name: (each,) for name, each in one.items()} | {"by": fields["by"]}


_UPGRADES: dict[int, Callable[[str, Fields], tuple[str, Fields]]] = {
    1: _from_version_1,
    2: _from_version_2,
    # Version 4 only added tags and fields.
    3: lambda tag, fields: (tag, fields),
}


def upgraded(tag: str, fields: Fields, version: int) -> tuple[str, Fields]:
    """A record of a file of that version, as the present version would have stored it."""
    for older in range(version, VERSION):
        tag, fields = _UPGRADES[older](tag, fields)
    return tag, fields
