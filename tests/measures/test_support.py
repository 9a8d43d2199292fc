"""Listing a measure, or else sampling it."""

import pytest
import torch

from botorch_spacefill import DiscreteMeasure, ProductMeasure, UniformMeasure
from botorch_spacefill.measures._support import find_support, integration_nodes, list_support

THREE = DiscreteMeasure([[0.0], [1.0], [2.0]], [0.75, 0.0, 0.25])


def test_a_support_drops_weights_of_zero_and_integration_keeps_them():
    listed = list_support(THREE)
    assert listed.points.tolist() == [[0], [2]] and listed.rows.tolist() == [0, 2]
    nodes, whole = integration_nodes(THREE, 1)
    assert whole and torch.equal(nodes.weights, THREE.weights)


def test_a_long_list_is_sampled_unless_the_whole_is_preferred():
    measure = ProductMeasure(*[THREE] * 6)
    sample, whole = (find_support(measure, 32, prefer_whole=flag) for flag in (False, True))
    assert not sample.is_whole and len(sample.points) == 32 and (sample.points != 1).all()
    assert whole.is_whole and len(whole.points) == 2**6
    for support in (sample, whole):
        assert (support.weights @ support.points).tolist() == pytest.approx([0.5] * 6)


def test_the_sample_is_not_that_of_a_small_seed():
    measure = UniformMeasure([[0, 0], [1, 1]])
    points = find_support(measure, 16).points
    assert torch.equal(points, integration_nodes(measure, 16)[0].points)
    assert torch.cdist(points, measure.sample(16, seed=0)).min() > 1e-6
