"""Short ways to write spaces, and a feasibility check that shares no code with them."""

import torch

from botorch_spacefill import DesignSpace


def box(d, lower=0.0, upper=1.0, dtype=torch.float64):
    return torch.tensor([[lower] * d, [upper] * d], dtype=dtype)


def total(columns, rhs, sign=1.0):
    """Return the constraint sign * sum(x[columns]) against sign * rhs."""
    columns = torch.tensor(list(columns))
    return columns, torch.full(columns.shape, sign, dtype=torch.float64), sign * rhs


def simplex(parts, dtype=torch.float64):
    return DesignSpace(box(parts, dtype=dtype), equality_constraints=[total(range(parts), 1)])


def sparse_mixture(parts, most, **options):
    """Return the options for fractions that sum to one, of which at most so many are present."""
    counts = [(range(parts), 0, most)]
    return {
        "equality_constraints": [total(range(parts), 1)],
        "cardinality_constraints": counts,
        **options,
    }


def nonlinear(bounds, function, **options):
    return DesignSpace(bounds, nonlinear_inequality_constraints=[(function, True)], **options)


def counts(column):
    return column.unique(return_counts=True)[1].tolist()


def assert_valid(X, n, bounds, tolerance=1e-9, **options):
    """Check that X is n distinct points of DesignSpace(bounds, **options)."""
    assert X.shape == (n, bounds.shape[1]) and X.dtype == bounds.dtype
    assert len(set(map(tuple, X.tolist()))) == n
    optional = list(options.get("optional_dims", []))
    for columns, least, most in options.get("cardinality_constraints", []):
        optional += columns
        assert all(least <= count <= most for count in X[:, columns].count_nonzero(1))
    absent = (X == 0) & torch.tensor([column in optional for column in range(X.shape[1])])
    assert ((bounds[0] <= X) & (bounds[1] >= X) | absent).all()
    for name in ("discrete_dims", "cat_dims"):
        for column, levels in options.get(name, {}).items():
            assert (torch.isin(X[:, column], X.new_tensor(list(levels))) | absent[:, column]).all()
    for column, value in options.get("fixed_features", {}).items():
        assert (X[:, column] == value).all()
    for name in ("inequality_constraints", "equality_constraints"):
        for columns, coefficients, rhs in options.get(name, []):
            terms = X[:, columns].double() * torch.as_tensor(coefficients, dtype=torch.float64)
            slack, allowed = terms.sum(1) - rhs, tolerance * terms.abs().sum(1).clamp_min(1e-30)
            assert (slack >= -allowed).all()
            assert name == "inequality_constraints" or (slack <= allowed).all()
    for function, _ in options.get("nonlinear_inequality_constraints", []):
        assert all(function(x) >= 0 for x in X)
