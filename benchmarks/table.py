"""Run the recipes `quick` and `best` on the field's benchmarks, and print the table of errors.

Usage:
    python benchmarks/table.py --json table.json CIFAR-10=PATH MNIST=PATH ... [--seeds 0 1]

Each PATH is a data set as it was downloaded. No setting differs between the sets. Times are for
whole commands, after a first command has decoded the images into the cache. Compile the kernels
first, by running any recipe. If the JSON file exists, the runs that it holds are not repeated.
"""

import statistics
from functools import partial
from pathlib import Path

import common
from common import Run

from hebblightning.data import FolderDataModule

RECIPES = ["quick", "best"]


def summary(runs: list[Run]) -> str:
    """Return the mean error and the median time of one recipe's seeds on one set."""
    if not runs:
        return "not run"
    error = statistics.mean(run["error"] for run in runs)
    seconds = statistics.median(run["seconds"] for run in runs)
    return f"{error:.2f} in {seconds:.0f} s"


def rows(runs: dict[str, Run]) -> list[list[str]]:
    """Return a row for each set. The runs' names are `SET/RECIPE/SEED`."""
    sets = dict.fromkeys(name.split("/")[0] for name in runs)

    def seeds_of(name: str, recipe: str) -> list[Run]:
        return [run for key, run in runs.items() if key.startswith(f"{name}/{recipe}/")]

    return [[name, *(summary(seeds_of(name, recipe)) for recipe in RECIPES)] for name in sets]


def measure(recipe: str, data: Path, arguments: list[str]) -> Run:
    FolderDataModule(data).split("train")
    return common.run_recipe(recipe, data, arguments)


def main() -> None:
    parser = common.make_parser(__doc__)
    parser.add_argument("sets", nargs="+", metavar="NAME=PATH", help="the data sets")
    parser.add_argument("--json", type=Path, required=True, help="the file for the measurements")
    parser.add_argument(
        "--recipes", nargs="+", choices=RECIPES, default=RECIPES, help="the recipes"
    )
    parser.add_argument("--seeds", nargs="+", type=int, default=[0], help="the seeds")
    common.add_overrides_option(parser)
    options = parser.parse_args()
    if not all("=" in given for given in options.sets):
        parser.error("Give each data set as NAME=PATH.")
    log = common.RunLog(options.json)
    for name, path in (given.split("=", 1) for given in options.sets):
        for recipe in options.recipes:
            for seed in options.seeds:
                arguments = [f"--seed={seed}", *options.overrides]
                log.get(f"{name}/{recipe}/{seed}", partial(measure, recipe, Path(path), arguments))
    print(common.markdown_table(["set", *(f"`{recipe}`" for recipe in RECIPES)], rows(log.runs)))


if __name__ == "__main__":
    common.run_script(main)
