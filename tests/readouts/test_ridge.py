"""The ridge readout and its solvers, compared with the textbook solution."""

from concurrent.futures import ThreadPoolExecutor
from threading import Barrier

import pytest
import torch
import torch.nn.functional as F
from ridge_examples import RankExamples, TensorExamples, fit_ridge
from torch.overrides import TorchFunctionMode
from torch.testing import assert_close

from hebblightning.errors import InputError
from hebblightning.kernels.scatter import MAX_FEW_ROWS
from hebblightning.readouts import LinearMap, Ridge
from hebblightning.readouts.ridge import holdout, iterative, solvers
from hebblightning.readouts.ridge.calibration import fit_class_factors, fit_logit_scale
from hebblightning.readouts.ridge.exact import PENALTIES, Dual, NormalEquations, Primal
from hebblightning.readouts.ridge.group_weights import Grams, GroupScaler, GroupWeight


def textbook_ridge(features, targets, damping):
    """Solve the normal equations directly, and return a function that predicts."""
    mean, target_mean = features.mean(0), targets.mean(0)
    centred = features - mean
    matrix = centred.T @ centred + damping * torch.eye(len(mean))
    weights = torch.linalg.solve(matrix, centred.T @ (targets - target_mean))
    return lambda rows: (rows - mean) @ weights + target_mean


def blobs(count, width, classes, separation=1.0):
    """Return features and one-hot targets of Gaussian clusters, one for each class."""
    labels = torch.arange(count) % classes
    features = 3 + separation * torch.eye(classes, width)[labels] + torch.randn(count, width)
    return features.half().float(), F.one_hot(labels).float()


@pytest.mark.parametrize("width", [5, 40])
@pytest.mark.parametrize("form", ["dual", "primal"])
def test_leaving_one_out_equals_refitting(form, width):
    features, targets = (part.double() for part in blobs(18, width, 3))
    features, targets = features - features.mean(0), targets - targets.mean(0)
    if form == "dual":
        fit = Dual(features @ features.T, targets)
    else:
        equations = NormalEquations(features.T @ features, features.T @ targets)
        fit = Primal(equations, 18, features, targets)
    for penalty in PENALTIES:
        damping = penalty * features.square().sum(1).mean()
        expected = [
            textbook_ridge(features[others], targets[others], damping)(row)
            for row, others in zip(features, ~torch.eye(18, dtype=torch.bool), strict=True)
        ]
        assert_close(fit.leave_one_out(penalty), torch.stack(expected))


@pytest.mark.parametrize(
    ("solver", "count", "width", "outputs"),
    [("dual", 90, 150, 1), ("primal", 300, 20, 1), ("iterative", 300, 150, 1)]
    + [("iterative", 300, 150, classes) for classes in (3, MAX_FEW_ROWS + 1)],
)
def test_each_solver_gives_the_textbook_weights(solver, count, width, outputs, monkeypatch):
    monkeypatch.setattr(solvers, "MAX_MATRIX_SIDE", 100)
    monkeypatch.setattr("hebblightning.readouts.ridge.readout.fit_logit_scale", lambda *_: 1.0)
    features, targets = blobs(count, width, max(outputs, 2))
    solution, model = fit_ridge(features, targets[:, :outputs], penalty=0.5)
    expected = textbook_ridge(
        features, targets[:, :outputs], 0.5 * features.var(0, correction=0).sum()
    )
    assert solution.solver == solver
    relative_error = (model(features) - expected(features)).norm() / (
        targets - targets.mean(0)
    ).norm()
    assert relative_error < (0.03 if solver == "iterative" else 1e-4)


def test_noise_gets_a_larger_penalty_than_signal():
    features = torch.randn(200, 50)
    signal, noise = (fit_ridge(features, y)[0] for y in (features[:, :1], torch.randn(200, 1)))
    assert signal.penalty < 0.01 < 1 < noise.penalty
    assert min(noise.scores.values()) > 0.98


@pytest.mark.parametrize("solver", ["cached", "one_pass"])
def test_the_held_out_images_raise_a_penalty_that_the_sample_puts_too_low(solver, monkeypatch):
    """With normal weights and noise, the best damping is the ratio of their variances: 1 * 1000."""
    monkeypatch.setattr(solvers, "MAX_MATRIX_SIDE", 900)
    features = torch.randn(4000, 1000)
    targets = features @ torch.randn(1000, 4) / 1000**0.5 + torch.randn(4000, 4)
    solution, _ = fit_ridge(features, targets.softmax(1), solver=solver)
    assert solution.penalty > 2 * min(solution.scores, key=solution.scores.get)
    assert 0.5 < solution.penalty < 4


def test_the_mean_confidence_matches_the_accuracy():
    model = fit_ridge(*blobs(600, 30, 3, separation=1.5))[1]
    features, targets = blobs(6000, 30, 3, separation=1.5)
    confidences, predictions = model(features).softmax(1).max(1)
    assert_close(
        confidences.mean(), (predictions == targets.argmax(1)).float().mean(), atol=0.04, rtol=0
    )


def test_a_few_correct_examples_do_not_give_probabilities_near_one():
    targets = torch.eye(2).repeat(5, 1)
    assert 0.85 < (fit_logit_scale(targets, targets) * targets).softmax(1).max() < 0.95


@pytest.mark.parametrize("weights", ["balanced", [1.0, 9.0]])
def test_class_weights_raise_the_recall_of_a_rare_class(weights):
    features, targets = blobs(1200, 10, 2)
    kept = (targets[:, 0] == 1) | (torch.arange(1200) < 120)
    rare = features[targets[:, 1] == 1]
    plain, weighted = (
        fit_ridge(features[kept], targets[kept], class_weights=w)[1](rare).argmax(1).float().mean()
        for w in (None, weights)
    )
    assert plain < 0.3 < 0.6 < weighted


def test_the_search_and_the_fit_apply_group_weights_alike():
    features, shapes = torch.rand(12, 23), [(4, 5), (1, 3)]
    group_weights = [GroupWeight(1.0, 0.3), GroupWeight(0.25, 0.0)]
    centred = features - features.mean(0)
    scaled = GroupScaler(centred, shapes, group_weights)(centred)
    assert_close(scaled @ scaled.T, 12 * Grams(features, shapes)(group_weights))
    assert_close(scaled[:, 20:].square().sum() / 12, torch.tensor(0.25))


def test_constant_features_predict_the_most_frequent_class():
    targets = torch.eye(2)[[0, 1, 1, 1]]
    assert fit_ridge(torch.ones(4, 9), targets)[1](torch.ones(1, 9)).argmax() == 1


@pytest.mark.parametrize(
    "options",
    [{"penalty": 0}, {"class_weights": "even"}, {"solver": "fast"}, {"class_weights": [1, -1]}],
)
def test_bad_settings_are_refused(options):
    with pytest.raises(InputError, match=next(iter(options))):
        Ridge(**options)


def test_the_preconditioner_stays_positive_when_one_direction_dominates():
    """Pooled features have such a direction. A negative gain would stop the iteration early."""
    sample = torch.randn(300, 900) * torch.logspace(3, 0, 900) ** (torch.arange(900) < 3)
    sample -= sample.mean(0)
    precondition = iterative.preconditioner(
        sample, Dual(sample @ sample.T, torch.zeros(300, 1)), 1e-4
    )
    leading = torch.linalg.svd(sample, full_matrices=False).Vh[:10]
    assert (precondition(leading) * leading).sum(1).min() > iterative.MIN_PRECONDITIONER_GAIN / 2


def test_conjugate_gradients_need_the_preconditioner_on_ill_conditioned_features(monkeypatch):
    """The labels depend equally on 30 directions whose variances span a factor of 1,000."""
    monkeypatch.setattr(solvers, "MAX_MATRIX_SIDE", 150)
    monkeypatch.setattr(iterative, "MAX_PASSES", 10)
    factors, directions = torch.randn(600, 30), torch.linalg.qr(torch.randn(200, 30)).Q.T
    features = factors * torch.logspace(1.5, 0, 30) @ directions + 0.05 * torch.randn(600, 200)
    features, targets = features.half().float(), factors.sum(1, keepdim=True)
    damping = 0.03 * features.var(0, correction=0).sum()
    expected = textbook_ridge(features.double(), targets.double(), damping)(features.double())

    def relative_error():
        solution, model = fit_ridge(features, targets, penalty=0.03)
        assert solution.solver == "iterative"
        return (model(features) - expected).norm() / expected.norm()

    assert relative_error() < 0.03
    monkeypatch.setattr(iterative, "preconditioner", lambda *_: lambda rows: rows)
    assert relative_error() > 0.1


@pytest.fixture
def small_sample(monkeypatch):
    """Use the iterative solver above 150 images and features, with a sample of 100."""
    monkeypatch.setattr(solvers, "MAX_MATRIX_SIDE", 150)


@pytest.mark.parametrize("penalty", [None, 0.3])
@pytest.mark.parametrize("mirrored", [False, True])
def test_an_iterative_fit_reports_its_own_error_and_confidence(mirrored, penalty, monkeypatch):
    """A fit to the sample alone, with 10 images of each class, errs far more often."""
    monkeypatch.setattr(solvers, "MAX_MATRIX_SIDE", 750)
    features, targets = blobs(2500, 760, 50, separation=3.5)
    if mirrored:
        features, targets = features.repeat(2, 1), targets.repeat(2, 1)
    solution, model = fit_ridge(features, targets, mirrored, penalty=penalty)
    features, targets = blobs(3000, 760, 50, separation=3.5)
    confidences, predictions = model(features).softmax(1).max(1)
    accuracy = (predictions == targets.argmax(1)).float().mean()
    reported = (solution.outputs.argmax(1) == solution.targets.argmax(1)).float().mean()
    assert solution.solver == "iterative"
    assert 0.3 < accuracy < 0.8
    assert_close(reported, accuracy, atol=0.07, rtol=0)
    assert_close(confidences.mean(), accuracy, atol=0.07, rtol=0)


@pytest.mark.parametrize("solver", ["cached", "one_pass"])
@pytest.mark.parametrize(("ranks", "copies"), [(1, 0), (3, 0), (3, 2)])
@pytest.mark.parametrize("mirrored", [False, True])
def test_held_out_predictions_equal_refitting_without_the_images_and_their_copies(
    solver, ranks, copies, mirrored, small_sample, monkeypatch
):
    """The fit could memorise its noisy labels, so any leak would show. 3 does not divide 200."""
    monkeypatch.setattr(iterative, "TOLERANCE", 1e-4)
    features, targets = torch.randn(200, 250).half().float(), 5 + torch.randn(200, 1)
    images = torch.arange(200)
    if mirrored:
        features = torch.cat([features, features + 0.1 * torch.randn(200, 250)]).half().float()
        targets, images = targets.repeat(2, 1), images.repeat(2)
    whole = TensorExamples(features, targets, mirrored)
    barrier, mailbox = Barrier(ranks, timeout=60), [None] * ranks

    def solve(rank):
        linear, examples = LinearMap(250, 1), RankExamples(whole, rank, barrier, mailbox)
        examples.add_copies(copies)
        return Ridge(0.1, solver=solver).solve(linear, examples, [GroupWeight()]), linear

    with ThreadPoolExecutor(ranks) as pool:
        results = list(pool.map(solve, range(ranks)))
    damping = 0.1 * features.var(0, correction=0).sum()
    for solution, linear in results:
        assert len(solution.numbers.unique()) == 100
        assert torch.equal(solution.targets, targets[solution.numbers])
        for numbers, outputs in zip(
            solution.numbers.split(20), solution.outputs.split(20), strict=True
        ):
            kept = ~torch.isin(images, numbers)
            expected = textbook_ridge(features[kept], targets[kept], damping)(features[numbers])
            assert_close(outputs, expected, atol=0.03, rtol=0)
        expected = textbook_ridge(features, targets, damping)(features)
        assert_close(F.linear(features, *linear.readout()), expected, atol=0.03, rtol=0)


@pytest.mark.parametrize(
    ("images", "folds", "held_out"),
    [(2, 2, 2), (95, 10, 95), (3100, 4, 1000), (12_000, 1, 1200), (50_000, 1, 2000)],
)
def test_small_sets_get_more_folds(images, folds, held_out):
    drawn = holdout.draw_folds(torch.arange(min(images, 2000)), images)
    assert (len(drawn), len(torch.cat(drawn).unique())) == (folds, held_out)


def test_a_class_whose_only_image_was_held_out_is_still_fitted(small_sample, monkeypatch):
    monkeypatch.setattr("hebblightning.readouts.ridge.readout.fit_logit_scale", lambda *_: 1.0)
    features, targets = blobs(3000, 160, 3, separation=20)
    features *= torch.logspace(0, -2, 160)
    features = features.half().float()
    rare = fit_ridge(features, targets, penalty=0.01)[0].numbers[-1]
    targets = F.pad(targets, (0, 2))  # the last class has no image at all
    targets[rare] = torch.eye(5)[3]
    found = fit_ridge(features, targets, penalty=0.01)[1](features)
    damping = 0.01 * features.var(0, correction=0).sum()
    expected = textbook_ridge(features, targets, damping)(features)
    assert (found - expected)[:, 3].norm() < 0.1 * expected[:, 3].norm()
    assert not found[:, 4].any()


@pytest.mark.parametrize("images", [2, 5])
@pytest.mark.parametrize("make_features", [torch.ones, torch.randn])
def test_a_few_mirrored_images_give_finite_outputs(images, make_features):
    features, targets = make_features(2 * images, 4), torch.eye(2)[torch.arange(images) % 2]
    solution, model = fit_ridge(features, targets.repeat(2, 1), mirrored=True)
    assert sorted(solution.numbers.tolist()) == list(range(images))
    assert solution.outputs.isfinite().all()
    assert model(features).isfinite().all()


@pytest.mark.parametrize("capabilities", [None, {"avx512_bf16": True}])
def test_many_classes_are_solved_whatever_the_cpu_reports(capabilities, small_sample, monkeypatch):
    monkeypatch.setattr("hebblightning.readouts.ridge.readout.fit_logit_scale", lambda *_: 1.0)
    monkeypatch.delattr(torch.cpu, "get_capabilities", raising=False)
    if capabilities:
        monkeypatch.setattr(torch.cpu, "get_capabilities", lambda: capabilities, raising=False)
    features, targets = blobs(300, 160, MAX_FEW_ROWS + 1)
    found = fit_ridge(features, targets, penalty=0.5)[1](features)
    expected = textbook_ridge(features, targets, 0.5 * features.var(0, correction=0).sum())
    assert (found - expected(features)).norm() < 0.03 * expected(features).norm()


class RefuseMovesWithFloat64(TorchFunctionMode):
    """Fails on any `to` that could change the device and convert to or from float64 at once."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        if function is torch.Tensor.to and result.dtype != args[0].dtype:
            only_a_dtype = not kwargs and all(isinstance(a, torch.dtype) for a in args[1:])
            assert only_a_dtype or torch.float64 not in (result.dtype, args[0].dtype)
        return result


@pytest.mark.parametrize(
    ("solver", "count", "width"), [("dual", 90, 160), ("primal", 300, 20), ("iterative", 300, 160)]
)
def test_no_solver_moves_a_tensor_while_converting_float64(solver, count, width, small_sample):
    """On MPS such a call raises an error, or silently returns zeros."""
    with RefuseMovesWithFloat64():
        assert fit_ridge(*blobs(count, width, 3))[0].solver == solver


def test_equalizing_lowers_the_error_when_some_classes_are_far_more_distinctive():
    generator = torch.Generator().manual_seed(0)
    labels = torch.arange(6000) % 30
    centres = torch.randn(30, 100, generator=generator) * torch.linspace(0.08, 0.4, 30)[:, None]
    features = centres[labels] + torch.randn(6000, 100, generator=generator)
    examples = TensorExamples(features[:3000], F.one_hot(labels[:3000]).float())
    errors = []
    for equalize in (False, True):
        linear = LinearMap(100, 30)
        solution = Ridge(3.0, equalize=equalize).solve(linear, examples, [GroupWeight()])
        predicted = F.linear(features[3000:], *linear.readout()).argmax(1)
        errors.append(float((predicted != labels[3000:]).float().mean()))
        left_out = solution.outputs.argmax(1) != solution.targets.argmax(1)
        assert float(left_out.float().mean()) == pytest.approx(errors[-1], abs=0.03)
    assert errors[1] < errors[0] - 0.01


@pytest.mark.parametrize("count", [100, 1000])
def test_class_factors_are_finite_for_constant_outputs_and_an_absent_class(count):
    targets = F.one_hot(torch.arange(count) % 2, 3).float()
    factors = fit_class_factors(targets.mean(0).expand(count, 3), targets, targets.mean(0))
    assert_close(factors, torch.ones(3))
