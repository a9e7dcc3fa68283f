"""Time `make run` with an empty cache, beside release 0.4, and show the skill of each."""

import contextlib
import json
import tempfile
from pathlib import Path

from _shared import REFERENCE, ROOT, release, timed


def main() -> None:
    print("| | seconds | speed-up | peak GB | CRPS of position | of radius |\n" + "| --- " * 6 + "|")
    reference = None
    for name, checkout in {"0.4": release(REFERENCE, Path("old")), "now": ROOT}.items():
        cost = timed(
            "cycle", "experiment=nongaussian", f"hydra.run.dir={name}", f"cache={name}_vaes", checkout=checkout
        )
        reference = reference or cost
        crps = json.loads(Path(name, "metrics.json").read_text())["crps"]["forecast"]
        scores = " | ".join("{mean:.3f} ({low:.3f}, {high:.3f})".format(**crps[one]) for one in ("state", "radius"))
        print(f"| {name} | {cost.wall:.0f} | {reference.wall / cost.wall:.2f} × | {cost.peak:.1f} | {scores} |")
    again = timed("cycle", "experiment=nongaussian", "hydra.run.dir=again", "cache=now_vaes")
    print(f"\nWith a full cache: {again.wall:.0f} s.")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        main()
