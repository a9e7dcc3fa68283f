"""Save and load the checkpoints that are in torch's format: of VAEs, of stored anomalies, and of covariances.

A checkpoint holds only tensors and plain values, and is read with `weights_only=True`, so loading one can run no
code. latentda's own networks are rebuilt from their stored settings, and a user's own modules must be supplied.
`save_vae` and `load_vae` are the public functions.
"""

import warnings
from collections.abc import Callable
from dataclasses import asdict
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from latentda.filters.fit_settings import AnomalyNetwork, CovarianceNetwork
from latentda.learning.anomaly import AnomalyVAE
from latentda.learning.covariance import CovarianceUNet, TrainedCovariance
from latentda.learning.networks import CellNetwork, CellVAE, Convolution, ConvolutionalVAE, DenseVAE, Perceptron
from latentda.learning.vae import LOSS_SETTINGS, VAE, as_vae
from latentda.settings import InputError
from latentda.state.pool import Pool
from latentda.storage.files import DamagedFileError, atomic, check_outputs, reading_zip
from latentda.storage.migrations import check_format, format_header, migrate

__all__ = [
    "AnomalyCheckpoint",
    "as_arrays",
    "load_anomaly_checkpoint",
    "load_tensors",
    "load_vae",
    "read_tensors",
    "rebuild",
    "save_anomaly_checkpoint",
    "save_checkpoint",
    "save_covariance",
    "save_tensors",
    "save_vae",
]

_VAE_FORMAT = "latentda-vae"
_ANOMALY_FORMAT = "latentda-anomalies"
_COVARIANCE_FORMAT = "latentda-covariance"
_KINDS = {Perceptron: "perceptron", Convolution: "convolution", CellNetwork: "cell"}
# Building a network from contents that do not describe one raises any of these.
_MALFORMED = AttributeError, KeyError, RuntimeError, TypeError, ValueError


def _convert_values(content: Any, kind: type, convert: Callable[[Any], Any]) -> Any:
    """Return nested dictionaries and lists with `convert` applied to every value of the type `kind`."""
    if isinstance(content, dict):
        return {key: _convert_values(value, kind, convert) for key, value in content.items()}
    if isinstance(content, list):
        return [_convert_values(value, kind, convert) for value in content]
    return convert(content) if isinstance(content, kind) else content


def as_arrays(content: Any) -> Any:
    """Return nested dictionaries and lists with NumPy arrays in place of their tensors."""
    return _convert_values(content, Tensor, lambda tensor: tensor.detach().numpy())


def save_tensors(path: Path, kind: str, content: dict[str, Any]) -> None:
    """Write a checkpoint atomically, marked with the newest version of the format `kind`. Arrays become tensors."""
    tensors = _convert_values(content, np.ndarray, lambda array: torch.from_numpy(array.copy()))
    with atomic(path) as temporary, temporary.open("wb") as file:  # Given a name, torch would store it.
        torch.save(format_header(kind) | tensors, file)


def load_tensors(path: Path, kind: str) -> dict[str, Any]:
    """Read a file of the format `kind`, and refuse any other."""
    content = read_tensors(path, kind)
    check_format(path, content, kind)
    return content


def read_tensors(path: Path, kind: str) -> Any:
    """Read any torch file onto the CPU with `weights_only=True`, after checking its checksums, which torch skips.

    The format is not checked. `kind` only names the expected one if the file cannot be read.
    """
    with (
        reading_zip(path, f"a {kind} file of tensors and plain values") as archive,
        warnings.catch_warnings(action="ignore"),
    ):
        if archive.testzip() is not None:
            raise ValueError("a checksum differs")
        return torch.load(path, map_location="cpu", weights_only=True)


def save_checkpoint(path: Path, vae: VAE, layout: dict[str, Any] | None) -> None:
    """Write a VAE, with the layout of the fields it was trained on if there is one."""
    content = {
        "kind": _KINDS.get(type(vae.network), "own"),
        "network": vae.network and asdict(vae.network),
        "state_dict": dict(vae.state_dict()),
        "losses": vae.losses,
        "layout": layout,
    }
    vae.on_save_checkpoint(content)
    save_tensors(path, _VAE_FORMAT, content)


def _fill_vae(vae: VAE, content: dict[str, Any]) -> VAE:
    """Give a VAE the weights, the past losses and the settings of the loss that a checkpoint holds, and return it."""
    vae.load_state_dict(content["state_dict"])
    vae.losses = content["losses"]
    for name in set(LOSS_SETTINGS) & set(content["settings"]):
        setattr(vae, name, float(content["settings"][name]))
    return vae


def _build_vae(content: dict[str, Any]) -> VAE:
    """Build the untrained perceptron, cell or convolutional VAE that a checkpoint describes."""
    mask = content["state_dict"]["mask"]
    if content["kind"] == "perceptron":
        return DenseVAE(Perceptron(**content["network"]), len(mask), len(content["state_dict"]["slope"]))
    if content["kind"] == "cell":
        return CellVAE(CellNetwork(**content["network"]), len(mask))
    return ConvolutionalVAE(Convolution(**content["network"]), mask)


def _build_anomaly_vae(plain: dict[str, Any]) -> AnomalyVAE:
    """Build the trained anomaly VAE that a checkpoint's entry `vae` describes."""
    vae = AnomalyVAE(AnomalyNetwork(**plain["network"]), plain["channels"], plain["is_line"])
    vae.load_state_dict(plain["state_dict"])
    vae.losses = plain["losses"]
    return vae


def _build_covariance(plain: dict[str, Any]) -> TrainedCovariance:
    """Build the trained covariance network that a checkpoint's entry `network` describes."""
    unet = CovarianceUNet(CovarianceNetwork(**plain["settings"]), plain["scales"].shape[1])
    unet.load_state_dict(plain["state_dict"])
    return TrainedCovariance(unet, plain["climate"].numpy(), plain["scales"])


def _is_from_lightning(content: Any) -> bool:
    return isinstance(content, dict) and "pytorch-lightning_version" in content


@torch.inference_mode(False)
def rebuild(path: Path, content: Any, kind: str) -> tuple[Any, Any, dict[str, Any] | None]:
    """Build what a checkpoint holds, in any version of its format. Networks come on the CPU.

    Args:
        path: The checkpoint, which messages name.
        content: What `read_tensors` found in it.
        kind: The format of a VAE, of anomalies or of a covariance. A checkpoint of another format is refused.

    Returns:
        The `Pool` of past errors, the network, and the layout of the fields. Each is None if the file has none.
    """
    has_only_weights = kind == _VAE_FORMAT and _is_from_lightning(content)
    if not has_only_weights:
        check_format(path, content, kind)
    if has_only_weights or content.get("kind") == "own":
        raise InputError(
            f"{path} holds the weights of your own modules, and a file runs no code: supply the modules, as in "
            "load_vae(path, like=VAE(Encoder(), Decoder())) or with vae=custom"
        )
    try:
        content = migrate(content)
        if kind == _VAE_FORMAT:
            return None, _fill_vae(_build_vae(content), content), content["layout"]
        if kind == _ANOMALY_FORMAT:
            network = content["vae"] and _build_anomaly_vae(content["vae"])
        else:
            network = content["network"] and _build_covariance(content["network"])
        return Pool.from_plain(content["pool"]), network, content["layout"]
    except _MALFORMED as error:
        raise DamagedFileError(f"{path} is damaged: its contents are not those of a {kind} file") from error


def save_vae(vae: nn.Module, path: str | PathLike[str], *, overwrite: bool = False) -> None:
    """Write a VAE to a checkpoint.

    The file holds the weights, the scaling, β and the other numbers of the loss. It holds no code.

    Args:
        vae: A `VAE`, or any torch module with `encode` and `decode`.
        path: The file to write.
        overwrite: Replace a file that is there.
    """
    path = Path(path).expanduser()
    check_outputs([path], [], overwrite)
    save_checkpoint(path, as_vae(vae), None)


@torch.inference_mode(False)
def load_vae(path: str | PathLike[str], like: nn.Module | None = None) -> VAE:
    """Read the VAE of a checkpoint. The file can run no code.

    Args:
        path: A file from `save_vae`, from `latentda train`, or from Lightning's `ModelCheckpoint`.
        like: For your own modules, a VAE of the same architecture, such as `VAE(Encoder(), Decoder())`. A copy of it
            gets the stored weights, scaling and β, and keeps its class, optimiser, scheduler and frozen layers.
    """
    path = Path(path).expanduser()
    content = read_tensors(path, _VAE_FORMAT)
    if like is None:
        return rebuild(path, content, _VAE_FORMAT)[1]
    if not _is_from_lightning(content):
        check_format(path, content, _VAE_FORMAT)
    vae = as_vae(like).take()
    try:
        if _is_from_lightning(content):  # Its `ModelCheckpoint` may lack these entries.
            return _fill_vae(vae, {"losses": torch.zeros(1, 0, 3), "settings": {}} | content)
        return _fill_vae(vae, migrate(content))
    except _MALFORMED as error:
        raise InputError(f"{path} does not fit the modules given: {' '.join(str(error).split()):.300}") from error


class AnomalyCheckpoint(NamedTuple):
    """The content of a checkpoint of anomalies.

    Attributes:
        pool: The anomalies, with the forecasts about which they lie.
        vae: The network that adapts them to a new forecast, if one was trained.
        layout: The description of the fields that they came from, if they came from files.
    """

    pool: Pool
    vae: AnomalyVAE | None = None
    layout: dict[str, Any] | None = None


def save_anomaly_checkpoint(archived: AnomalyCheckpoint, path: Path) -> None:
    """Write anomalies, with any VAE and layout, to a checkpoint."""
    pool, vae, layout = archived
    plain = vae and {
        "network": asdict(vae.network) | {"accelerator": "cpu"},
        "channels": vae.channels,
        "is_line": vae.is_line,
        "state_dict": dict(vae.state_dict()),
        "losses": vae.losses,
    }
    save_tensors(path, _ANOMALY_FORMAT, {"pool": pool.to_plain(), "vae": plain, "layout": layout})


def load_anomaly_checkpoint(path: Path) -> AnomalyCheckpoint:
    """Read what `save_anomaly_checkpoint` wrote."""
    return AnomalyCheckpoint(*rebuild(path, read_tensors(path, _ANOMALY_FORMAT), _ANOMALY_FORMAT))


def save_covariance(path: Path, pool: Pool, trained: TrainedCovariance | None, layout: dict[str, Any]) -> None:
    """Write a checkpoint of a covariance.

    Args:
        path: The file to write.
        pool: The past forecast errors.
        trained: The network, or None to store the errors alone.
        layout: The description of the fields that it was trained on.
    """
    network = trained and {
        "settings": asdict(trained.unet.settings) | {"accelerator": "cpu"},
        "state_dict": dict(trained.unet.state_dict()),
        "climate": trained.climate,
        "scales": trained.scales,
    }
    save_tensors(path, _COVARIANCE_FORMAT, {"pool": pool.to_plain(), "network": network, "layout": layout})
