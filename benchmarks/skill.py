"""Run the jobs behind a table of docs/results.md, and print it. Finished jobs are reused."""

import argparse
import contextlib
import re
import sys
from pathlib import Path
from typing import Any

from latentda.commands.main import main as latentda
from latentda.storage.results import load_metrics

MANY = "replicates.runs=70"
MOVING, SKEWED = "model.amplitude=0.2", "observation.skewness=-12"
L63, L96 = "experiment=lorenz63", "experiment=lorenz96"
TABLES = {
    "circle": [
        *(
            f"filter={name} {MANY}"
            for name in ("no_da", "etkf", "exact", "single_clima", "latent_resampling", "particle")
        ),
        f"filter=etkf filter.inflation=1.15 {MANY}",
        *(
            f"filter={name} {MOVING}"
            for name in ("etkf", "single_clima", "single_transfer", "latent_resampling_transfer")
        ),
        *(
            f"filter={name} {SKEWED}"
            for name in ("etkf", "etkf_debiased", "single_clima", "single_clima_debiased", "double_clima")
        ),
    ],
    "procedure": [
        *(f"filter=single_clima {MANY} procedure{one}" for one in ("=default", ".candidates=1")),
        *(f"filter=single_transfer {MOVING} procedure{one}" for one in ("=default", ".cap_variance=false")),
        f"filter=single_transfer {MOVING} filter.finetune.rate=1e-3",
        *(f"filter=double_clima {SKEWED} procedure{one}" for one in ("=default", ".innovation_start=first")),
        *(f"filter=double_clima {SKEWED} procedure.{one}=false" for one in ("standardise_innovations", "paired")),
    ],
    "lorenz63": [f"{L63} filter={name}" for name in ("etkf", "particle", "latent_resampling")],
    "lorenz96": [
        f"{L96} filter=etkf ensemble.size=40 filter.inflation=1.01",
        f"{L96} filter=latent_etkf filter.inflation=1.013",
        f"{L96} filter=etkf filter.inflation=1.013",
        f"{L96} filter=letkf filter.inflation=null",
        *(f"{L96} filter={name}" for name in ("etkf", "letkf")),
    ],
    "lorenz-vae": [
        f"{L63} filter=single_clima steps=5000 replicates.runs=2",
        f"{L96} filter=single_clima steps=300 spin_up=100 replicates.runs=2",
    ],
}


def cells(metrics: dict[str, Any]) -> dict[str, float]:
    crps = {name: value["mean"] for name, value in metrics["crps"]["forecast"].items()}
    if "radius" in crps:
        deviation = metrics["std"]["forecast"]["radius"]["mean"]
        return {"position": crps.pop("state"), **crps, "deviation of the radius": deviation}
    rmse, spread = (metrics[score]["analysis"]["state"]["mean"] for score in ("rmse", "spread"))
    return {"median analysis RMSE": metrics["median_rmse"]["analysis"]["state"], "mean": rmse, "spread": spread}


def run(overrides: str, seed: int, root: Path) -> dict[str, Any]:
    folder = root / f"seed{seed}" / re.sub(r"[ =]", "_", overrides)
    quiet = [
        "logger=none",
        "trainer.progress=false",
        *(f"~baselines.{name}" for name in ("no_da", "etkf", "etkf_debiased")),
    ]
    with contextlib.redirect_stdout(sys.stderr):
        latentda(["cycle", *overrides.split(), *quiet, f"seed={seed}", f"hydra.run.dir={folder}"])
    return load_metrics(folder / "metrics.json")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=TABLES)
    parser.add_argument("--seeds", type=int, nargs="+", default=[3, 4])
    parser.add_argument("--folder", type=Path, default=Path("outputs/skill"))
    arguments = parser.parse_args()
    for index, overrides in enumerate(TABLES[arguments.table]):
        jobs = [run(overrides, seed, arguments.folder) for seed in arguments.seeds]
        row = {"job": f"`{overrides.replace(f' {MANY}', '')}`", "replicates": str(jobs[0]["replicates"]["total"])}
        for name in cells(jobs[0]):
            row[name] = " / ".join("none" if (value := cells(job)[name]) is None else f"{value:.4f}" for job in jobs)
        row["faults"] = " / ".join(str(sum(job["faults"].values())) for job in jobs)
        if not index:
            print(f"| {' | '.join(row)} |\n" + "| --- " * len(row) + "|")
        print(f"| {' | '.join(row.values())} |", flush=True)


if __name__ == "__main__":
    main()
