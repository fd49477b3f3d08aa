import pytest
import torch
from hypothesis import given, strategies as st

from pyro_sealion.blocks import domed, u_shaped


def evaluate(rate, ages, **values):
    tensors = {name: torch.tensor(v, dtype=torch.float64, requires_grad=True) for name, v in values.items()}
    curve = rate.function(age=torch.tensor(ages, dtype=torch.float64), **tensors)
    slopes = torch.autograd.grad(curve.sum(), list(tensors.values()))
    return curve.tolist(), dict(zip(values, map(float, slopes), strict=True))


def test_a_dome_passes_through_its_parameters():
    shape = {"peak": 0.8, "peak_age": 8.0, "rise": 3.0, "fall": 7.0}
    assert evaluate(domed("x"), [2, 5, 8, 9, 10, 17], **shape, plateau=2.0)[0] == pytest.approx(
        [0.05, 0.4, 0.8, 0.8, 0.8, 0.4]
    )
    assert evaluate(domed("x", plateau=False), [5, 8, 15], **shape)[0] == pytest.approx([0.4, 0.8, 0.4])


def test_a_u_passes_through_its_parameters():
    shape = {"lowest": 0.02, "lowest_age": 4.0, "young": 0.32, "old": 0.32}
    found, _ = evaluate(u_shaped("x", exponent=2, old_age=30), [0, 2, 4, 17, 30], **shape)
    assert found == pytest.approx([0.32, 0.04, 0.02, 0.04, 0.32])


@given(st.integers(0, 20), st.floats(0.2, 5))
def test_a_u_is_a_chance_with_a_finite_slope_at_whole_ages(lowest_age, exponent):
    ages = [n / 20 for n in range(2000)]
    shape = {"lowest": 0.034, "lowest_age": float(lowest_age), "young": 0.2, "old": 0.34, "exponent": exponent}
    found, slopes = evaluate(u_shaped("x", old_age=25), ages, **shape)
    assert all(abs(slope) < 1e5 for slope in slopes.values())
    assert 0.034 - 1e-12 < min(found) < max(found) < 1
    assert found[20 * lowest_age :] == sorted(found[20 * lowest_age :])


@pytest.mark.parametrize("age", [2.0, 2.1, 1.9, 2.03])
def test_the_rounded_point_has_no_corner(age):
    shape = {"lowest": 0.034, "young": 0.2, "old": 0.34, "exponent": 0.5}
    below, above = (evaluate(u_shaped("x"), [age], **shape, lowest_age=2 + step)[1] for step in (-1e-8, 1e-8))
    assert below["lowest_age"] == pytest.approx(above["lowest_age"], abs=1e-5)
