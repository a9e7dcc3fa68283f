"""Ensemble data assimilation in the latent space of a variational autoencoder.

The names exported here are the public interface; everything else is internal. They are imported on
first use, so that `latentda --help` need not wait for torch.
"""

from importlib import import_module
from typing import Any

from latentda.version import __version__

_EXPORTS = {
    "cycling.climatology": ["Climatology"],
    "cycling.experiment": ["run_twin"],
    "cycling.real": ["run_cycle"],
    "cycling.series": ["Observations"],
    "filters.cell_map": ["CellMap"],
    "observations.quality": ["QualityControl"],
    "learning.cell": ["CellNetwork"],
    "analysis.arrays": ["analyse"],
    "cycling.twin": ["Twin"],
    "learning.error_vae": ["ErrorVAE"],
    "observations.error_models.stated": ["Huber", "StatedDensity", "StatedErrors"],
    "cycling.archive_run": ["ArchiveRun"],
    "filters.hybrid": ["Anomalies"],
    "models.kolmogorov": ["Kolmogorov"],
    "learning.anomaly": ["AnomalyVAE"],
    "learning.anomaly_network": ["AnomalyNetwork"],
    "filters.base": ["NoDA"],
    "filters.etkf": ["ETKF"],
    "filters.exact": ["ExactFilter"],
    "filters.maps.sampled": ["SampledInnovations", "SecondVAE"],
    "filters.latent_letkf": ["LatentLETKF"],
    "filters.localisation": ["Localisation"],
    "filters.particle": ["LatentResampling", "ParticleFilter"],
    "filters.maps.base": ["LogitMap"],
    "filters.vae_maps": ["ResidualMap", "VAEMap"],
    "models.circle": ["Circle"],
    "models.function": ["FunctionModel"],
    "models.lorenz": ["Lorenz63", "Lorenz96"],
    "models.sea_ice": ["SeaIce"],
    "observations.distributions.normal": ["Gaussian", "SkewNormal"],
    "observations.system": ["Observing"],
    "settings": ["InputError"],
    "state.constraints": ["CellRule", "EmptyWhere", "Range", "RatioLimits", "SumLimit", "UpdatedAsRatio"],
    "state.categories": ["CategoryLimits"],
    "storage.checkpoints": ["load_vae", "save_vae"],
    "storage.results": ["load_results", "save_results"],
    "learning.convolutional": ["Convolution"],
    "learning.dense": ["Perceptron"],
    "learning.schedule": ["Schedule"],
    "learning.training": ["train_vae"],
    "verification.summary": ["summarise"],
}
_MODULES = {name: module for module, names in _EXPORTS.items() for name in names}
__all__ = ["__version__"]
__all__ += sorted(_MODULES)


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'latentda' has no attribute {name!r}")
    return getattr(import_module(f"latentda.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
