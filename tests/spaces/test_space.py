"""What a DesignSpace accepts, refuses and simplifies to."""

import copy
import math
import pickle

import numpy as np
import pytest
import torch
from botorch.exceptions import InputDataError, UnsupportedError
from botorch.exceptions.errors import InfeasibilityError
from gpytorch.kernels import RBFKernel
from scipy import integrate

from botorch_spacefill import DesignSpace, UniformMeasure, draw_design, potential
from botorch_spacefill.spaces._view import view_of
from tests.spaces.helpers import box, nonlinear, simplex, total

BINARY = {column: [0, 1] for column in range(3)}


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"log_dims": [0]}, InputDataError, "lower bound must be positive"),
        ({"log_dims": 0}, InputDataError, "list of column indices"),
        ({"log_dims": [3]}, InputDataError, "names column 3"),
        ({"discrete_dims": [0]}, InputDataError, "must be a dict"),
        ({"discrete_dims": {0: []}}, InputDataError, "is empty"),
        ({"discrete_dims": {0: [0, 2]}}, InputDataError, "outside"),
        ({"discrete_dims": {0: [math.nan]}}, InputDataError, "NaN"),
        ({"discrete_dims": {0: range(10**9)}}, ValueError, "past the limit"),
        ({"discrete_dims": {0.5: [0]}}, ValueError, "whole number"),
        ({"discrete_dims": {2: [0], -1: [1]}}, InputDataError, "twice"),
        ({"discrete_dims": {0: [0]}, "cat_dims": {0: [1]}}, InputDataError, "cannot be in"),
        ({"cat_dims": {0: ["a", "b"]}}, InputDataError, "real numbers"),
        ({"fixed_features": {0: 1.5}}, InputDataError, "outside"),
        ({"fixed_features": {0: 0.5}, "cat_dims": {0: [0, 1]}}, InputDataError, "levels"),
        ({"inequality_constraints": total([0], 1)}, InputDataError, "must be a tuple"),
        ({"inequality_constraints": [([0, 1], [1], 0)]}, InputDataError, "one coefficient"),
        ({"inequality_constraints": [([0], [1], math.inf)]}, InputDataError, "infinite"),
        ({"equality_constraints": [([5], [1], 0)]}, InputDataError, "names column 5"),
        ({"equality_constraints": [([[0, 1]], [1], 0)]}, UnsupportedError, "intra-point"),
        ({"nonlinear_inequality_constraints": [sum]}, InputDataError, r"\(callable, True\)"),
        ({"nonlinear_inequality_constraints": [(sum, False)]}, UnsupportedError, "intra-point"),
    ],
)
def test_bad_arguments_are_refused_by_name(options, error, message):
    with pytest.raises(error, match=message):
        DesignSpace(box(3), **options)


@pytest.mark.parametrize("function", [lambda x: x, lambda x: x > 0.5, lambda x: None])
def test_a_function_must_return_one_number(function):
    with pytest.raises(InputDataError, match="must return"):
        nonlinear(box(2), function).sample(1)


def test_a_fault_in_a_function_reaches_its_author():
    with pytest.raises(IndexError):
        nonlinear(box(2), lambda x: x[7]).sample(1)


@pytest.mark.parametrize(
    "options",
    [
        {"inequality_constraints": [total([0, 1], 2.125)]},
        {"inequality_constraints": [([0], [0], 1)]},
        {"inequality_constraints": [total(range(3), 1.6), total(range(3), 1.5, -1)]},
        {"equality_constraints": [total(range(3), 1.4), total(range(3), 1.5)]},
        {"equality_constraints": [total([0], 0.5)], "fixed_features": {0: 0.25}},
        {"equality_constraints": [total([0], 0.5)], "discrete_dims": BINARY},
        {"equality_constraints": [total(range(3), 1.5)], "discrete_dims": BINARY},
        {"nonlinear_inequality_constraints": [(lambda x: -1 - x[0], True)], "cat_dims": BINARY},
    ],
)
def test_an_empty_region_is_refused(options):
    with pytest.raises(InfeasibilityError, match="empty"):
        draw_design(DesignSpace(box(3), **options), 5, seed=0)


def test_levels_too_many_to_list_that_never_add_up_are_refused():
    levels = {column: range(0, 200, 2) for column in range(5)}
    space = DesignSpace(
        box(5, 0, 200), discrete_dims=levels, equality_constraints=[total(range(5), 501)]
    )
    with pytest.raises(InfeasibilityError, match="linear constraints on these levels"):
        space.sample(1, seed=0)


@pytest.mark.parametrize(
    ("d", "function"),
    [(40, lambda x: 3 - (x != 0).sum()), (2, lambda x: -(x.square().sum() - 0.5).abs())],
)
def test_a_region_without_volume_is_refused_with_a_way_out(d, function):
    with pytest.raises(InfeasibilityError, match=r"no volume.*select_subset"):
        draw_design(nonlinear(box(d), function), 20, seed=0)


def test_too_many_coupled_columns_are_refused():
    with pytest.raises(ValueError, match="constraints couple"):
        simplex(300)


def test_constraints_that_only_cut_the_box_leave_a_box():
    space = DesignSpace(
        box(4, 0, 4),
        fixed_features={-1: 1.0, 0: None},
        inequality_constraints=[total([0, 1], 8), total([2], 3, -1), total(range(4), 100, -1)],
    )
    simple = space._simplify()
    assert isinstance(simple, UniformMeasure)
    assert simple.bounds.tolist() == [[4, 4, 0, 1], [4, 4, 3, 1]]


def rbf_potential(x, space):
    kernel = RBFKernel().double()
    kernel.lengthscale = torch.tensor(1.0, dtype=torch.float64)
    return potential(torch.tensor([x], dtype=torch.float64), kernel, space).item()


def bell(t):
    return np.exp(-np.square(t) / 2)


@pytest.mark.filterwarnings("error")
def test_integrals_over_levels_and_log_scales_are_exact():
    space = DesignSpace([[0.01, 0, 0], [3, 2, 1]], log_dims=[0], cat_dims={1: [0, 1, 2]})
    first = integrate.quad(lambda y: bell(y - 1) / y, 0.01, 3, epsabs=1e-13)[0] / math.log(300)
    expected = first * bell([0, 1, 2]).mean() * integrate.quad(bell, 0, 1)[0]
    assert rbf_potential([1, 0, 0], space) == pytest.approx(expected, rel=1e-9)


@pytest.mark.filterwarnings("error")
def test_integrals_over_constrained_levels_are_exact():
    space = DesignSpace(
        box(4), discrete_dims=BINARY, inequality_constraints=[total(range(3), 1, -1)]
    )
    expected = (1 + 3 * bell(1)) / 4 * integrate.quad(bell, 0, 1)[0]
    assert rbf_potential([0, 0, 0, 0], space) == pytest.approx(expected, rel=1e-12)


def test_integrals_over_a_polytope_are_sampled_and_say_so():
    with pytest.warns(Warning, match="sampl"):
        value = rbf_potential([0, 0], simplex(2))
    assert value == pytest.approx(integrate.quad(lambda t: bell(t) * bell(1 - t), 0, 1)[0], 1e-3)


def test_unit_coordinates_take_logarithms_and_put_categories_one_apart():
    space = DesignSpace([[1, 0, 5], [100, 9, 5]], log_dims=[0], cat_dims={1: [0, 1, 9]})
    unit = view_of(space).encode(torch.tensor([[1.0, 0, 5], [10, 0, 5], [1, 1, 5], [1, 9, 5]]))
    assert (unit[1:] - unit[0]).norm(dim=1).tolist() == pytest.approx([0.5, 1, 1])


def test_feasibility_covers_bounds_levels_and_constraints():
    space = nonlinear(
        box(3),
        lambda x: x[1] - 0.1,
        discrete_dims={2: [0, 1]},
        inequality_constraints=[total([0, 1], 1, -1)],
    )
    X = [[0.5, 0.5, 1], [-0.1, 0.5, 1], [0.5, 0.5, 0.5], [0.6, 0.5, 1], [0.5, 0.0, 1]]
    assert view_of(space).contains(torch.tensor(X)).tolist() == [True, False, False, False, False]


def test_a_space_can_be_copied_and_keeps_its_own_bounds():
    bounds = box(3)
    space = DesignSpace(bounds, equality_constraints=[total(range(3), 1)])
    expected = space.sample(4, seed=0)
    bounds += 1
    for twin in (space, copy.deepcopy(space), pickle.loads(pickle.dumps(space))):
        assert torch.equal(twin.sample(4, seed=0), expected)
