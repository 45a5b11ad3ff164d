"""Matrix scaling of a ridge regression's logits."""

import logging
from concurrent.futures import ThreadPoolExecutor
from threading import Barrier

import pytest
import torch
import torch.nn.functional as F
from ridge_examples import RankExamples, TensorExamples, fit_ridge
from torch.testing import assert_close

from hebblightning.readouts import LinearMap, Ridge
from hebblightning.readouts.base import GroupWeight
from hebblightning.readouts.ridge import matrix_scaling, solvers
from hebblightning.readouts.ridge.calibration import OutputMap

TRAIN, CLASSES, WIDTH = 4000, 20, 400


@pytest.fixture(autouse=True)
def small_sample(monkeypatch):
    """Use the iterative solver above 300 features, with a sample of 200 images."""
    monkeypatch.setattr(solvers, "MAX_MATRIX_SIDE", 300)


@pytest.fixture(scope="module")
def data():
    """Features and targets of five families, each of four similar classes."""
    generator = torch.Generator().manual_seed(0)
    labels = torch.arange(2 * TRAIN) % CLASSES
    families = torch.randn(5, WIDTH, generator=generator) * torch.linspace(0.1, 0.5, 5)[:, None]
    own = torch.randn(CLASSES, WIDTH, generator=generator) * torch.linspace(0.2, 0.05, 20)[:, None]
    features = (
        families[labels % 5] + own[labels] + torch.randn(len(labels), WIDTH, generator=generator)
    )
    return features.half().float(), F.one_hot(labels).float()


def error(logits, targets):
    return float((logits.argmax(1) != targets.argmax(1)).float().mean())


@pytest.mark.parametrize("equalize", [False, True])
def test_it_lowers_the_error_and_the_loss_on_new_images(data, equalize):
    features, targets = data
    train, new = (features[:TRAIN], targets[:TRAIN]), targets[TRAIN:]
    plain, scaled = (
        fit_ridge(*train, penalty=3.0, equalize=equalize, matrix_scaling=on)[1](features[TRAIN:])
        for on in (False, True)
    )
    assert error(scaled, new) < error(plain, new) - 0.01
    assert F.cross_entropy(scaled, new) < 0.9 * F.cross_entropy(plain, new)


def test_the_reported_left_out_logits_are_those_of_the_scaled_layer(data):
    features, targets = data
    solution, model = fit_ridge(features[:TRAIN], targets[:TRAIN], penalty=3.0, matrix_scaling=True)
    loss = F.cross_entropy(model(features[TRAIN:]), targets[TRAIN:])
    assert F.cross_entropy(solution.outputs, solution.targets) == pytest.approx(loss, rel=0.3)
    seen = model(features[solution.numbers])
    assert (solution.outputs - seen).norm() < 0.3 * seen.norm()


def test_the_estimates_are_close_to_exact_leave_one_out(data):
    features, targets = (part[:1200] for part in data)
    solver = solvers.for_cached_features(TensorExamples(features, targets), [GroupWeight()])
    result = solver.solve(0.1)
    estimates, labels = matrix_scaling.estimate_left_out(solver.problem, result)
    centred = features - features.mean(0)
    damping = 0.1 * centred.square().sum(1).mean()
    inverse = torch.linalg.inv(centred.T @ centred + damping * torch.eye(WIDTH))
    hat = centred @ inverse @ centred.T + 1 / len(features)
    residuals = targets - hat @ targets
    exact = targets - residuals / (1 - hat.diagonal())[:, None]
    others = ~torch.isin(torch.arange(1200), solver.problem.sample.numbers[result.sample_rows])
    assert torch.equal(labels, targets[others].argmax(1))
    assert (estimates - exact[others]).norm() < 0.25 * (targets - residuals - exact)[others].norm()


def test_ranks_with_copies_and_sampled_logits_get_the_layer_of_one_process(data, monkeypatch):
    monkeypatch.setattr(matrix_scaling, "MAX_LOGITS", 3000 * CLASSES)
    whole = TensorExamples(data[0][:TRAIN], data[1][:TRAIN])

    def logits(examples):
        examples.add_copies(1)
        linear = LinearMap(WIDTH, CLASSES)
        Ridge(3.0, matrix_scaling=True).solve(linear, examples, [GroupWeight()])
        return F.linear(data[0][TRAIN:], *linear.readout()).detach()

    expected = logits(RankExamples(whole, 0, Barrier(1), [None]))
    barrier, mailbox = Barrier(3, timeout=120), [None] * 3
    with ThreadPoolExecutor(3) as pool:
        shards = [RankExamples(whole, rank, barrier, mailbox) for rank in range(3)]
        first, *others = pool.map(logits, shards)
    assert_close(others, [first, first])
    assert (first - expected).norm() < 0.05 * expected.norm()


@pytest.mark.parametrize(
    ("count", "options", "reason"),
    [(1100, {}, "1,100 images are too few"), (TRAIN, {"solver": "one_pass"}, "solver to cached")],
)
def test_where_it_cannot_be_fitted_it_says_so_and_changes_nothing(
    data, caplog, count, options, reason
):
    features, targets = (part[:count] for part in data)
    with caplog.at_level(logging.INFO, "hebblightning"):
        _, model = fit_ridge(features, targets, penalty=3.0, matrix_scaling=True, **options)
    assert reason in caplog.text
    assert_close(model(features), fit_ridge(features, targets, penalty=3.0, **options)[1](features))


@pytest.mark.parametrize("factor", [-1.0, torch.nan])
def test_a_fit_that_harms_the_left_out_predictions_is_dropped(data, monkeypatch, caplog, factor):
    harmful = OutputMap(factor * torch.eye(CLASSES), torch.zeros(CLASSES))
    monkeypatch.setattr(matrix_scaling, "logistic_regression", lambda *_: harmful)
    with caplog.at_level(logging.INFO, "hebblightning"):
        _, model = fit_ridge(*data, penalty=3.0, matrix_scaling=True)
    assert "does not improve" in caplog.text
    assert_close(model(data[0]), fit_ridge(*data, penalty=3.0)[1](data[0]))


def test_a_regression_is_left_as_it_is(data):
    features, values = data[0], data[0][:, :3].sum(1, keepdim=True)
    plain, scaled = (fit_ridge(features, values, matrix_scaling=on)[1] for on in (False, True))
    assert_close(scaled(features), plain(features))


def test_the_logistic_regression_recovers_a_known_map_in_inference_mode_too():
    generator = torch.Generator().manual_seed(0)
    true = OutputMap(torch.tensor([[2.0, 1, 0], [0, 1, 0], [-1, 0, 2]]), torch.tensor([1.0, 0, -1]))
    with torch.inference_mode():
        logits = 0.5 + torch.randn(50_000, 3, generator=generator)
        labels = torch.multinomial(true(logits).softmax(1), 1, generator=generator)[:, 0]
        fitted = matrix_scaling.logistic_regression(logits, labels)
        assert (fitted(logits).softmax(1) - true(logits).softmax(1)).abs().mean() < 0.01
