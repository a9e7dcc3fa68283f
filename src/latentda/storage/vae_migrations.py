"""Bring the content of any VAE checkpoint to the newest format, so that no other module knows the older ones."""

from typing import Any

import torch

__all__ = ["from_lightning", "migrate_vae"]


def _fields_of_version_1(layout: dict[str, Any]) -> list[dict[str, Any]]:
    """Describe each variable by itself. Version 1 had one grid for all variables, and no layers."""
    return [
        {"name": name, "units": layout["units"][index], "grid": layout["grid"], "mask": layout["mask"][index]}
        | {"dims": layout["grid"]["axes"]}
        | {key: layout[key][:, index].tolist() for key in ("extremes", "bounds")}
        for index, name in enumerate(layout["variables"])
    ]


def migrate_vae(content: dict[str, Any]) -> dict[str, Any]:
    """Return the content of a `latentda-vae` file of any version as version 3 has it."""
    content = dict(content)
    if content["layout"] is not None and "fields" not in content["layout"]:
        content["layout"] = {"fields": _fields_of_version_1(content["layout"])}
    if "settings" not in content:  # Before version 3, β was 1, and the state's shape stood beside the weights.
        mask = content["mask"] if "mask" in content else torch.ones(content["state_size"], dtype=torch.bool)
        content["state_dict"] = content["state_dict"] | {"mask": mask}
        content["settings"] = {"beta": 1.0}
    return content


def from_lightning(content: dict[str, Any]) -> dict[str, Any]:
    """Return what Lightning's `ModelCheckpoint` wrote of a VAE in the same form. It does not say which modules."""
    return {"kind": "own", "layout": None, "losses": torch.zeros(1, 0, 3), "settings": {}} | content
