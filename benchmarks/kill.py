"""Kill a run at ten random moments, and compare its result with that of an undisturbed one.

python benchmarks/kill.py --data CIFAR10 --scratch DIR
"""

import argparse
import json
import random
import subprocess
import sys
import time
from pathlib import Path

import torch

from hebblightning import Classifier

SETTINGS = [
    "data.limit=3000",
    "filters.model.patches=20_000_000",
    "classifier.trainer.max_epochs=40",
    "checkpoint_seconds=0.3",
]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", required=True, help="CIFAR-10")
    parser.add_argument("--scratch", type=Path, required=True, help="a new folder")
    options = parser.parse_args()
    whole, killed = options.scratch / "whole", options.scratch / "killed"
    command = [
        sys.executable,
        "-m",
        "hebblightning",
        "run",
        "cifar10-single",
        "--data",
        options.data,
        *SETTINGS,
    ]
    subprocess.run([*command, "--out", whole], check=True, stdout=subprocess.DEVNULL)
    seconds = json.loads((whole / "results.json").read_text())["seconds"]
    for _ in range(10):
        with subprocess.Popen(
            [*command, "--out", killed], stdout=subprocess.PIPE, text=True
        ) as run:
            assert run.stdout is not None
            run.stdout.readline()  # a stage has begun
            time.sleep(
                delay := random.uniform(0.02, 0.25) * (seconds["filters"] + seconds["classifier"])
            )
            running = run.poll() is None
            run.kill()
        stage = "classifier" if (killed / "classifier").exists() else "filters"
        print(f"killed after {delay:.1f} s, in {stage}" if running else "it had finished")
    subprocess.run([*command, "--out", killed], check=True, stdout=subprocess.DEVNULL)
    states = [
        Classifier.load_from_checkpoint(out / "classifier.ckpt").state_dict()
        for out in (whole, killed)
    ]
    torch.testing.assert_close(*states, rtol=0, atol=0)
    errors = [
        json.loads((out / "results.json").read_text())["test"]["top1_error"]
        for out in (whole, killed)
    ]
    print(f"The filters and the classifier are identical. Test errors: {errors}")


if __name__ == "__main__":
    main()
