"""Ensemble data assimilation in the latent space of a variational autoencoder.

The names exported here are the public interface; everything else is internal. They are imported on
first use, so that `latentda --help` need not wait for torch.
"""

from importlib import import_module
from typing import Any

# The version is stated here alone, and the build reads it from this line.
__version__ = "0.5.0"

_EXPORTS = {
    "api.arrays": ["analyse"],
    "api.assimilation": ["Result", "assimilate"],
    "api.filling": ["Filled", "fill"],
    "api.inputs": ["load_anomalies", "load_errors"],
    "api.runs": ["calibrate", "run_cycle", "run_twin"],
    "cycling.climatology": ["Climatology"],
    "cycling.external.members": ["ExternalModel"],
    "cycling.loop": ["StoppedError"],
    "cycling.real": ["Observations"],
    "cycling.twin": ["Twin"],
    "filters.archive_run": ["ArchiveRun"],
    "filters.base": ["NoDA"],
    "filters.covariance.choice": ["FittedCovariance"],
    "filters.etkf": ["ETKF"],
    "filters.finetuning": ["Finetuning"],
    "filters.fit_settings": ["AnomalyNetwork", "CovarianceNetwork", "Schedule"],
    "filters.hybrid": ["Anomalies"],
    "filters.localisation": ["Localisation"],
    "filters.maps": ["LevelSetMap", "LogitMap", "SampledInnovations"],
    "filters.particle": ["ExactFilter", "ParticleFilter"],
    "learning.anomaly": ["AnomalyVAE"],
    "learning.error_vae": ["ErrorVAE"],
    "learning.latent_letkf": ["LatentLETKF"],
    "learning.latent_resampling": ["LatentResampling"],
    "learning.maps": ["CellMap", "ResidualMap", "SecondVAE", "VAEMap"],
    "learning.networks": ["CellNetwork", "Convolution", "Perceptron"],
    "learning.training": ["ExampleVAE", "train_vae"],
    "learning.vae": ["VAE"],
    "models.aquifer": ["Aquifer"],
    "models.base": ["Emulator", "FunctionModel"],
    "models.circle": ["Circle"],
    "models.kolmogorov": ["Kolmogorov"],
    "models.lorenz": ["Lorenz63", "Lorenz96"],
    "models.sea_ice": ["SeaIce"],
    "observations.distributions": ["Gaussian", "SkewNormal"],
    "observations.error_models.stated": ["Huber", "StatedDensity", "StatedErrors"],
    "observations.screening": ["QualityControl"],
    "observations.system": ["Observing"],
    "report.calibration": ["Calibration"],
    "settings": ["InputError"],
    "state.constraints": [
        "CategoryLimits",
        "CellRule",
        "EmptyWhere",
        "Range",
        "RatioLimits",
        "SumLimit",
        "UpdatedAsRatio",
    ],
    "storage.checkpoints": ["load_vae", "save_vae"],
    "storage.arrays": ["load_memory"],
    "storage.results": ["load_results", "save_results"],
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
