import dataclasses
import functools

import jax
import pytest

from sebr_jax.study.fingerprint import fingerprint
from tests.support import python

DRAWS = 10
KEY = jax.random.key(0)


def in_a_lambda(key):
    return {"x": jax.vmap(lambda k: jax.random.normal(k, DRAWS))(key[None]).mean()}


def in_a_comprehension(key):
    return {name: DRAWS * jax.random.normal(KEY) for name in "xy"}


@dataclasses.dataclass
class Trial:
    scale: float
    calls: int = 0

    def __call__(self, key):
        self.calls += 1
        return {"x": self.scale * DRAWS}


@pytest.mark.parametrize(
    "trial",
    [
        in_a_lambda,
        in_a_comprehension,
        jax.jit(in_a_lambda),
        functools.partial(in_a_lambda),
        Trial(1.0),
    ],
)
def test_a_constant_counts_wherever_the_trial_names_it(trial, monkeypatch):
    before = fingerprint(trial)
    monkeypatch.setitem(globals(), "DRAWS", 11)
    assert fingerprint(trial) != before


def test_a_key_is_a_constant(monkeypatch):
    before = fingerprint(in_a_comprehension)
    monkeypatch.setitem(globals(), "KEY", jax.random.key(1))
    assert fingerprint(in_a_comprehension) != before


def test_an_objects_settings_count_but_not_its_counters():
    assert fingerprint(Trial(1.0)) == fingerprint(Trial(1.0, calls=5))
    assert fingerprint(Trial(1.0).__call__) != fingerprint(Trial(2.0).__call__)


def test_a_lambda_counts_with_its_inner_code_and_is_the_same_in_a_new_process():
    source = "lambda key: {name: 2 * (name in {'a', 'b', 'c'}) for name in 'ax'}"
    here = fingerprint(eval(source))
    assert here != fingerprint(eval(source.replace("2", "3")))
    script = f"from sebr_jax.study.fingerprint import *; print(fingerprint({source}))"
    assert python("-c", script).strip() == here
