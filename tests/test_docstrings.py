"""Every public function and member says what it takes and returns, and its examples run."""

import ast
import doctest
import inspect
import itertools
import re

import pytest

import sebr_jax as sj
from tools.public_api import exported, is_ours, members, top_level

MODULES = (sj.baselines, sj.plots, sj.scores, sj.sklearn)
NAMED = [*top_level(), *(each for module in MODULES for each in exported(module))]
MEMBERS = [each for cls in NAMED if inspect.isclass(cls) for each in members(cls)]
PUBLIC = list(dict.fromkeys(NAMED + MEMBERS))
WITH_PUBLIC_CONSTRUCTOR = (sj.sklearn.SeBRRegressor, sj.Smooth, sj.Group)
QUICK_EXAMPLES = (sj.sblm, sj.fit, sj.bayesian_bootstrap)


def name_of(thing):
    return thing.__qualname__


def section(thing, title):
    found = re.search(rf"^{title}:\n((?: .*\n?)+)", inspect.getdoc(thing), re.MULTILINE)
    return found[1] if found else ""


@pytest.mark.parametrize("thing", PUBLIC, ids=name_of)
def test_every_argument_and_result_is_described(thing):
    # A dataclass without a docstring is given its signature as one.
    assert thing.__doc__ and not thing.__doc__.startswith(f"{thing.__name__}(")
    if inspect.isclass(thing) and thing not in WITH_PUBLIC_CONSTRUCTOR:
        return
    signature = inspect.signature(thing)
    arguments = [name for name in signature.parameters if name != "self"]
    assert re.findall(r"^    \**(\w+): \S", section(thing, "Args"), re.MULTILINE) == arguments
    if arguments and not inspect.isclass(thing):
        assert bool(section(thing, "Returns")) == (signature.return_annotation is not None)
        # The site would take the words before a colon for a type.
        assert ":" not in section(thing, "Returns").partition("\n")[0]


@pytest.mark.parametrize(
    "cls",
    [each for each in NAMED if inspect.isclass(each) and each not in WITH_PUBLIC_CONSTRUCTOR],
    ids=name_of,
)
def test_every_field_is_described(cls):
    for owner in filter(is_ours, cls.__mro__):
        body = ast.parse(inspect.getsource(owner)).body[0].body
        for line, following in itertools.pairwise([*body, None]):
            if isinstance(line, ast.AnnAssign) and not line.target.id.startswith("_"):
                assert isinstance(following, ast.Expr), line.target.id


def test_members_and_returned_classes_are_found():
    found = set(map(name_of, PUBLIC))
    assert {"TransformationDraws.g", "QuantilePosterior.tau_quantile", "FrameFit.theta"} <= found


@pytest.mark.parametrize(
    "thing",
    [
        pytest.param(each, marks=() if each in QUICK_EXAMPLES else pytest.mark.slow)
        for each in PUBLIC
        if each in QUICK_EXAMPLES or ">>>" in (each.__doc__ or "")
    ],
    ids=name_of,
)
def test_examples_give_what_they_show(thing):
    examples = doctest.DocTestParser().get_doctest(thing.__doc__, {}, name_of(thing), None, None)
    failed, attempted = doctest.DocTestRunner().run(examples)
    assert attempted and not failed
