import itertools

import jax
import numpy as np

from sebr_jax.core.records import record, static
from sebr_jax.transform.numerics.other_noises import NOISES


def test_no_two_noise_laws_have_one_structure():
    for first, second in itertools.combinations(NOISES.values(), 2):
        assert jax.tree.structure(first) != jax.tree.structure(second)


def test_each_of_many_like_records_gets_its_own_program():
    """Among so many, some hashes fall together, and then only equality keeps their programs apart."""
    kinds = [record(type("Kind", (), {"number": number})) for number in range(150)]
    number_of = jax.jit(lambda kind: kind.number)
    assert [int(number_of(kind())) for kind in kinds] == list(range(150))


def test_a_record_keeps_its_static_fields_and_names_its_leaves():
    @record
    class Pair:
        name: str = static()
        values: np.ndarray

    doubled = jax.tree.map(lambda leaf: 2 * leaf, Pair("a", np.arange(2)))
    assert (doubled.name, doubled.values.tolist()) == ("a", [0, 2])
    ((path, _),) = jax.tree.leaves_with_path(doubled)
    assert jax.tree_util.keystr(path) == ".values"
