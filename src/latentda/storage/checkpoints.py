"""VAE checkpoints: weights, and the plain numbers that rebuild the networks."""

from dataclasses import asdict
from os import PathLike
from pathlib import Path
from typing import Any

import torch

from latentda.learning.cell import CellNetwork, CellVAE
from latentda.learning.convolutional import Convolution, ConvolutionalVAE
from latentda.learning.dense import DenseVAE, Perceptron
from latentda.learning.module import VAE
from latentda.storage.files import DamagedFileError
from latentda.storage.networks import load_tensors, save_tensors

__all__ = ["load_checkpoint", "load_vae", "save_checkpoint", "save_vae"]

_FORMAT = "latentda-vae"


def save_checkpoint(path: Path, vae: VAE, layout: dict[str, Any] | None) -> None:
    """Write a VAE, with the layout of the fields it was trained on if there is one."""
    shape: dict[str, Any]
    if isinstance(vae, DenseVAE):
        shape = {"kind": "perceptron", "state_size": vae.state_size, "stack": vae.stack}
    elif isinstance(vae, CellVAE):
        shape = {"kind": "cell", "state_size": vae.state_size}
    else:
        assert isinstance(vae, ConvolutionalVAE)
        shape = {"kind": "convolution", "mask": vae.mask}
    weights = {"network": asdict(vae.network), "state_dict": dict(vae.state_dict()), "losses": vae.losses}
    save_tensors(path, _FORMAT, shape | weights | {"layout": layout})


@torch.inference_mode(False)
def load_checkpoint(path: Path) -> tuple[VAE, dict[str, Any] | None]:
    """Read what `save_checkpoint` wrote."""
    content = load_tensors(path, _FORMAT)
    try:
        vae: VAE
        if content["kind"] == "perceptron":
            vae = DenseVAE(Perceptron(**content["network"]), content["state_size"], content["stack"])
        elif content["kind"] == "cell":
            vae = CellVAE(CellNetwork(**content["network"]), content["state_size"])
        else:
            vae = ConvolutionalVAE(Convolution(**content["network"]), content["mask"])
        vae.bounds = content["state_dict"].get("bounds")
        vae.losses = content["losses"]
        vae.gaps = content["state_dict"].get("gaps")  # Version 1 has none.
        vae.load_state_dict(content["state_dict"])
        return vae, content["layout"]
    except (AttributeError, KeyError, RuntimeError, TypeError, ValueError) as error:
        raise DamagedFileError(f"{path} is damaged: its contents do not describe a VAE") from error


def save_vae(vae: VAE, path: str | PathLike[str]) -> None:
    """Write a VAE to a checkpoint, replacing any file there."""
    save_checkpoint(Path(path).expanduser(), vae, None)


def load_vae(path: str | PathLike[str]) -> VAE:
    """Read the VAE of a checkpoint. The file can run no code."""
    return load_checkpoint(Path(path).expanduser())[0]
