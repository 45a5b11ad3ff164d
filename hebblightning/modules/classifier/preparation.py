"""What a classifier computes from its training set before the first step."""

import torch

from hebblightning.modules.classifier import selection
from hebblightning.modules.classifier.features import TrainingFeatures
from hebblightning.modules.classifier.predictions import Predictions
from hebblightning.modules.classifier.sample import TrainingSample
from hebblightning.modules.classifier.selection import Candidate, SearchSpace
from hebblightning.network import Network
from hebblightning.readouts.base import Readout, Solution
from hebblightning.results import AutoChoice, RidgeSummary

SUSPECT_LABELS = 12
"""How many of the training images whose labels fit worst are kept for the report."""


@torch.no_grad()
def fit_color_histogram(features: TrainingFeatures) -> None:
    """Place the bins of the network's colour histogram, if it has one."""
    if (histogram := features.network.color_histogram) is not None:
        moments = TrainingSample(features, selection.SAMPLE_SIZE).map(histogram.moments)
        histogram.fit(features.joined(moments))


def prepare_readout(
    readout: Readout, features: TrainingFeatures, space: SearchSpace
) -> RidgeSummary | None:
    """Give the readout its look at the frozen features.

    For a closed-form readout, this chooses the `auto` settings, sets the network's final weights
    and returns what was found. For others it returns None.
    """
    network = features.network
    chosen = Candidate(views=False if space.views else network.mirror_average)
    choices: list[AutoChoice] = []
    if readout.closed_form and space.settings():
        chosen, choices = _search(readout, features, space, chosen)
    group_weights = space.group_weights(chosen, len(network.shapes))
    with features.backend.constant_filters():
        solution = readout.solve(network, features, group_weights)
    if solution is None:
        return None
    if solution.streamed is None and features.steps is not None:
        network.rescale_inputs(features.steps)
    if solution.streamed is not None:
        features.measured = solution.streamed.sample
        network.bounds = None if network.classes else solution.streamed.target_range
    elif not network.classes:
        targets = features.joined(torch.cat([chunk.targets for chunk in features.held()]))
        network.bounds = [float(end) for end in targets.aminmax()]
    left_out = _left_out_predictions(solution, network)
    return RidgeSummary(
        choices=choices,
        solver=solution.solver,
        shifts=features.copies,
        penalty=solution.penalty,
        penalties=[[penalty, round(error, 4)] for penalty, error in solution.scores.items()],
        left_out=left_out.metrics(network.task),
        left_out_of_whole_fit=True,
        doubted=left_out.worst(SUSPECT_LABELS, network.task),
    )


def _search(
    readout: Readout, features: TrainingFeatures, space: SearchSpace, start: Candidate
) -> tuple[Candidate, list[AutoChoice]]:
    network, sample = features.network, TrainingSample(features, selection.SAMPLE_SIZE)
    data = selection.SearchData(
        lambda average: features.joined(sample.features(average)),
        sample.targets,
        network.shapes,
        readout.penalties,
        square=network.image_shape[0] == network.image_shape[1],
        training_images=features.images,
    )
    chosen, choices = selection.choose(space, start, data)
    network.mirror_average = chosen.views
    features.reuse(sample.features(chosen.views))
    return chosen, choices


def _left_out_predictions(solution: Solution, network: Network) -> Predictions:
    outputs, targets = network.in_label_units(solution.outputs.cpu()), solution.targets.cpu()
    labels = targets.argmax(1) if network.classes else network.in_label_units(targets)[:, 0]
    return Predictions(outputs, labels, solution.numbers.cpu())
