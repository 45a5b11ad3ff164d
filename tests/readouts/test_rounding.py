"""Features that are too many for float16 are cached as bytes for the ridge readout."""

from functools import partial
from unittest.mock import Mock

import helpers
import pytest
import torch
from torch.testing import assert_close

from hebblightning import Classifier, learn_filters
from hebblightning.data import ArrayDataModule
from hebblightning.errors import InputError
from hebblightning.kernels import select
from hebblightning.kernels.plain import Backend
from hebblightning.modules.classifier import rounding, shifts
from hebblightning.readouts import Ridge, cache
from hebblightning.readouts.ridge import iterative, matrix_scaling, solvers

PIXELS, LABELS = helpers.gratings(100, 4, 16)
IMAGES = torch.from_numpy(PIXELS).permute(0, 3, 1, 2) / 255


@pytest.fixture(scope="module")
def bank():
    settings = {"window": [3, 4], "num_filters": [20, 6], "whiten": True}
    return learn_filters(PIXELS, patches=4000, minibatch=200, **settings)


class OwnRidge(Ridge):
    pass


def fit(bank, solver="cached", kind=Ridge, **options):
    settings = {"pool": "avg", "pool_grid": 2, "power": [1, 3], "kernels": "float32"}
    model = Classifier(bank, readout=kind(0.1, solver=solver), **settings | options)
    trainer = helpers.trainer()
    trainer.fit(model, ArrayDataModule(PIXELS, LABELS))
    return model, trainer.callback_metrics


def allow_bytes_only(monkeypatch, model, versions):
    """Set the limit so that this many versions of each image fit as bytes, but not in float16."""
    size = len(ArrayDataModule(PIXELS, LABELS).split("train")) * model.network.weight.shape[1]
    monkeypatch.setattr(shifts, "MAX_BYTES", versions * size)


def test_each_group_is_rounded_on_its_own_scale():
    features = torch.cat([1000 * torch.rand(50, 7), torch.rand(50, 9) / 1000], 1)
    steps = rounding.choose_steps(features, [7, 9], rounding.MAX_ERROR)
    error = (rounding.Rounder(steps, Backend())(features) * steps - features).abs()
    assert (error <= features.amax(0) / 250).all()


@pytest.mark.parametrize("kernels", ["torch", "int8"])
def test_features_far_beyond_the_sample_are_not_clipped_in_silence(kernels, caplog):
    steps = rounding.choose_steps(torch.rand(50, 64), [64], rounding.MAX_ERROR)
    rounder = rounding.Rounder(steps, select(torch.device("cpu"), kernels))
    rounder(torch.rand(50, 64))
    assert not caplog.records
    for _ in range(2):
        assert rounder(10 * torch.rand(50, 64)).max() == 255
    assert caplog.text.count("are clipped") == 1
    for value in (torch.inf, torch.nan):
        with pytest.raises(InputError, match="infinite or NaN"):
            rounder(torch.full((1, 64), value))


@pytest.mark.parametrize("sample", [torch.randn(50, 8), 1000 + torch.rand(50, 8)])
def test_features_that_bytes_would_distort_are_not_rounded(sample):
    features = torch.cat([torch.rand(50, 3), sample], 1)
    assert rounding.choose_steps(features, [3, 8], rounding.MAX_ERROR) is None


@pytest.mark.parametrize(
    ("options", "storage"),
    [
        ({}, "memory"),
        ({"shifts": 2, "mirror_average": True}, "memory"),
        ({"shifts": 1, "memory_gb": 1e-6}, "disk"),
        ({"shifts": 1, "memory_gb": 1e-6, "disk_gb": 1e-6}, "recomputed"),
        ({"shifts": 1, "kernels": "torch"}, "memory"),
    ],
)
def test_bytes_give_nearly_the_fit_of_float16(bank, options, storage, monkeypatch):
    monkeypatch.setattr(iterative, "TOLERANCE", 1e-3)
    monkeypatch.setattr("hebblightning.readouts.ridge.readout.fit_logit_scale", lambda *_: 1.0)
    exact, exact_metrics = fit(bank, **options)
    allow_bytes_only(monkeypatch, exact, 1 + options.get("shifts", 0))
    monkeypatch.setattr(cache, "FeatureCache", make_cache := Mock(wraps=cache.FeatureCache))
    rounded, metrics = fit(bank, **options)
    assert {call.args[-1] for call in make_cache.call_args_list} == {torch.uint8}
    assert rounded.fit_history.feature_storage == storage
    assert rounded.fit_history.ridge["shifts"] == options.get("shifts", 0)
    assert (rounded(IMAGES) - exact(IMAGES)).norm() < 0.02 * exact(IMAGES).norm()
    for name in ("train/loss", "val/loss"):
        assert_close(metrics[name], exact_metrics[name], atol=0.01, rtol=0)


def test_matrix_scaling_gets_nearly_the_same_estimates_from_bytes(bank, monkeypatch):
    estimates, estimate = [], matrix_scaling.estimate_left_out

    def recorded(*arguments):
        estimates.append(estimate(*arguments))
        return estimates[-1]

    monkeypatch.setattr(matrix_scaling, "estimate_left_out", recorded)
    monkeypatch.setattr(matrix_scaling, "MIN_IMAGES", 10)
    monkeypatch.setattr(solvers, "MAX_MATRIX_SIDE", 45)
    monkeypatch.setattr(iterative, "TOLERANCE", 1e-3)
    options = {"kind": partial(Ridge, matrix_scaling=True), "shifts": 1}
    allow_bytes_only(monkeypatch, fit(bank, **options)[0], 2)
    fit(bank, **options)
    (exact, labels), (rounded, same_labels) = estimates
    assert torch.equal(labels, same_labels)
    assert 0 < (rounded - exact).norm() < 0.05 * exact.norm()


@pytest.mark.parametrize(
    ("kernels", "max_error", "dtype"),
    [("int8", 0.04, torch.uint8), ("int8", 1e-4, torch.float16), ("auto", 0.04, torch.float16)],
)
def test_int8_kernels_round_a_large_set_for_speed_if_that_is_precise(
    bank, kernels, max_error, dtype, monkeypatch
):
    monkeypatch.setattr("hebblightning.readouts.ridge.readout.fit_logit_scale", lambda *_: 1.0)
    exact, _ = fit(bank, kernels=kernels, shifts=1)
    monkeypatch.setattr(rounding, "MIN_VALUES_FOR_SPEED", 1000)
    monkeypatch.setattr(rounding, "MAX_ERROR_FOR_SPEED", max_error)
    monkeypatch.setattr(cache, "FeatureCache", make_cache := Mock(wraps=cache.FeatureCache))
    found, _ = fit(bank, kernels=kernels, shifts=1)
    assert {call.args[-1] for call in make_cache.call_args_list} == {dtype}
    assert (found(IMAGES) - exact(IMAGES)).norm() < 0.03 * exact(IMAGES).norm()


@pytest.mark.parametrize("options", [{"solver": "one_pass"}, {"kind": OwnRidge}])
def test_the_one_pass_solver_and_a_subclass_get_unrounded_features(bank, options, monkeypatch):
    exact, _ = fit(bank, **options)
    allow_bytes_only(monkeypatch, exact, 1)
    assert_close(fit(bank, **options)[0](IMAGES), exact(IMAGES))
