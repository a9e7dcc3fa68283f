import json
import os
import re
import resource
import struct
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import ROOT, TINY, command, fingerprint, outputs, process, refusal
from hydra import compose, initialize_config_dir
from omegaconf import OmegaConf
from scipy import stats
from wandb.proto.wandb_internal_pb2 import Record

import latentda as da
from latentda.commands import launch  # noqa: F401 (it registers the resolvers)
from latentda.commands.calibrate import CalibrationSettings
from latentda.commands.cycle import CycleJob
from latentda.config.defaults import tunings
from latentda.config.options import CALIBRATIONS, build, resolve


def options(group):
    return sorted(path.stem for path in (ROOT / "conf" / group).glob("*.yaml"))


CIRCLE_FILTERS = [name for name in options("filter") if not re.search("letkf|enoi|hybrid", name)]
QUICK = ["~baselines.no_da", "~baselines.etkf_debiased"]
CHOICES = [
    *([f"filter={name}"] for name in CIRCLE_FILTERS),
    *([f"experiment={name}"] for name in ("lorenz63", "lorenz96", "nongaussian", "nonstationary")),
    ["experiment=lorenz63", "filter=latent_resampling"],
    *(["experiment=lorenz96", f"filter={name}"] for name in ("double_transfer", "latent_etkf", "letkf", "particle")),
    ["filter=double_transfer", "procedure=paper"],
]


@pytest.mark.parametrize("name", tunings())
def test_every_tuning_is_found_and_valid(name):
    experiment = max((one for one in options("experiment") if name.startswith(one)), key=len)
    filter, _, errors = re.fullmatch(rf"{experiment}_(.*?)(_(learn))?", name).groups()
    primary = "calibrate" if experiment in CALIBRATIONS else "cycle"
    with initialize_config_dir(str(ROOT / "conf"), version_base="1.3"):
        choices = [f"experiment={experiment}", f"filter={filter}", f"errors={errors or 'stated'}"]
        config = compose(primary, [*choices, "name=test"], return_hydra_config=True)
    assert name in config.hydra.runtime.choices.values()
    values = resolve(OmegaConf.masked_copy(config, [key for key in config if key != "hydra"]))
    if primary == "calibrate":
        build(CalibrationSettings, {"filter": values["filter"], "members": 100})
    else:
        build(CycleJob, values)


@pytest.mark.parametrize("choice", CHOICES, ids=" ".join)
def test_every_filter_runs(choice):
    shorter = ["steps=3"] if "experiment=lorenz96" in choice else []
    command("cycle", *TINY, *QUICK, *choice, *shorter, "hydra.run.dir=run")
    metrics = json.loads(Path("run/metrics.json").read_text())
    with da.load_results("run/results.nc") as results:
        members, truth = results["forecast"].values, results["truth"].values[:, :, None]
    gaps = np.abs(members[:, :, :, None] - members[:, :, None]).mean((1, 2, 3, 4))
    by_replicate = np.abs(members - truth).mean((1, 2, 3)) - gaps / 2
    interval = metrics["crps"]["forecast"]["state"]
    assert interval["mean"] == pytest.approx(by_replicate.mean())
    assert interval["high"] - interval["low"] > stats.sem(by_replicate)
    assert metrics["replicates"]["total"] == 4


@pytest.mark.slow
def test_a_job_is_quiet_and_repeats_its_bytes_even_inside_a_slurm_allocation():
    job = ["cycle", *TINY, "experiment=nongaussian", "filter=double_transfer", "filter.finetune.epochs=3"]
    slurm = {"SLURM_NTASKS": "4", "SLURM_JOB_NAME": "job", "SLURM_PROCID": "2", "SLURM_CPUS_PER_TASK": "2"}
    result = process(*job, "logger=wandb", "hydra.run.dir=é = (a)", env=os.environ | slurm)
    assert result.stderr == ""
    assert all(name in result.stdout for name in ("double_transfer", "no_da", "etkf_debiased"))
    command(*job, "hydra.run.dir=cached")
    command(*job, "hydra.run.dir=uncached", "cache=null", "logger=csv")
    command(*job, "hydra.run.dir=other", "seed=1")
    assert outputs("é = (a)") == outputs("cached") == outputs("uncached") != outputs("other")
    assert {"cycle.log", ".hydra/config.yaml"} <= fingerprint("cached").keys()
    assert pd.read_csv("uncached/csv/version_0/metrics.csv")["cycle/step"].dropna().tolist() == [10, 20, 30, 40, 50]
    with da.load_results("cached/results.nc") as results:
        assert results["forecast"].dims == ("replicate", "time", "member", "state")
        assert results["latent_analysis"].shape == (4, 5, 8, 1)
        assert json.loads(results.attrs["config"])["observation"]["skewness"] == -8
        members, truth = results["forecast"].values[..., 0], results["truth"].values[..., :1]
    crps = np.abs(members - truth).mean() - np.abs(members[..., None] - members[..., None, :]).mean() / 2
    assert json.loads(outputs("cached")[1])["crps"]["forecast"]["x"]["mean"] == pytest.approx(crps)


def wandb_records(path):
    """A .wandb file is a LevelDB log of protobuf records, after a header of 7 bytes."""
    data, at, pending = path.read_bytes(), 7, b""
    while at + 7 <= len(data):
        if (left := -at % 32768) and left < 7:
            at += left
            continue
        _, length, kind = struct.unpack_from("<IHB", data, at)
        if at + 7 + length > len(data):  # Not yet whole.
            return
        pending, at = pending + data[at + 7 : at + 7 + length], at + 7 + length
        if kind in (1, 4):
            yield Record.FromString(pending)
            pending = b""


def read_wandb(folder):
    """wandb's own process writes the file, and may still be at it after the run has finished."""
    (path,) = Path(folder).glob("wandb/offline-run-*/*.wandb")
    deadline = time.monotonic() + 120
    while not any(record.HasField("exit") for record in wandb_records(path)):
        assert time.monotonic() < deadline, "the run was never closed"
        time.sleep(0.05)

    records = list(wandb_records(path))
    run = next(record.run for record in records if record.HasField("run"))
    history = {}
    for item in (item for record in records for item in record.history.item):
        history.setdefault(item.key or item.nested_key[0], []).append(json.loads(item.value_json))

    return run, {item.key: json.loads(item.value_json) for item in run.config.update}, history


def test_two_loggers_get_a_run_and_wandb_its_tags_and_vae():
    command("cycle", *TINY, *QUICK, "logger=[wandb,csv]", "logger.tags=[mine]", "hydra.run.dir=run")
    run, _, history = read_wandb("run")
    assert list(run.tags) == ["stationary", "single_clima", "mine"]
    table = pd.read_csv("run/csv/version_0/metrics.csv")
    for name in ("cycle/crps.forecast.x", "baseline/etkf/crps.forecast.x"):
        assert history[name] == pytest.approx(table[name].dropna().tolist())
    metrics = json.loads(Path("run/metrics.json").read_text())["baselines"]["etkf"]
    assert np.mean(history["baseline/etkf/crps.forecast.x"]) == pytest.approx(metrics["crps"]["forecast"]["x"]["mean"])
    records = wandb_records(next(Path("run").glob("wandb/offline-run-*/*.wandb")))
    (artifact,) = [record.artifact for record in records if record.artifact.type == "model"]
    (file,) = artifact.manifest.contents
    assert Path(file.local_path).is_relative_to(Path("run").absolute()) and da.load_vae(file.local_path).stack == 2


def test_a_job_that_a_callback_stops_is_unfinished_and_goes_on():
    job = ["cycle", *TINY, *QUICK, "filter=etkf"]
    stop = "{_target_:pytorch_lightning.callbacks.EarlyStopping,monitor:cycle/step,mode:max,stopping_threshold:15}"
    keep = "{_target_:pytorch_lightning.callbacks.ModelCheckpoint}"
    said = refusal(*job, f"trainer.callbacks=[{stop},{keep}]", "logger=csv", "hydra.run.dir=run")
    assert "stopped the run after 2 of 5" in said and not Path("run/metrics.json").exists()
    assert [torch.load(path)["cycles"] for path in Path("run/checkpoints").iterdir()] == [2]
    command(*job, "hydra.run.dir=run")
    command(*job, "hydra.run.dir=whole")
    assert "Resuming after cycle 2" in Path("run/cycle.log").read_text() and outputs("run") == outputs("whole")


@pytest.mark.slow
def test_each_job_of_a_multirun_is_one_offline_wandb_run():
    sweep = ["experiment=nongaussian", "filter=single_clima", "observation.skewness=-8,8", "logger=wandb"]
    process("cycle", "-m", *TINY, *sweep, "hydra.sweep.dir=sweep")
    runs = [read_wandb(f"sweep/{job}") for job in (0, 1)]
    assert runs[0][0].run_id != runs[1][0].run_id and runs[0][0].display_name != runs[1][0].display_name
    for job, (run, config, history) in enumerate(runs):
        metrics = json.loads(Path(f"sweep/{job}/metrics.json").read_text())
        assert (run.run_group, run.job_type) == ("nongaussian", "single_clima")
        assert run.display_name.startswith("nongaussian")
        assert (config["observation"]["skewness"], config["filter"]["name"]) == (16 * job - 8, "single_clima")
        assert len(history["climatology/gamma"]) == len(history["climatology/kl"]) == 2
        assert np.mean(history["cycle/crps.forecast.x"]) == pytest.approx(metrics["crps"]["forecast"]["x"]["mean"])
        assert history["crps.forecast.x.mean"] == [metrics["crps"]["forecast"]["x"]["mean"]]
        assert {"scores", "summary"} <= history.keys()
    command("report", "runs=sweep", "logger=wandb")
    assert {"scores", "claims", "crps_against_skewness"} <= read_wandb("sweep")[2].keys()


@pytest.mark.slow
def test_online_with_no_login_logs_offline_and_does_not_prompt():
    environment = {key: value for key, value in os.environ.items() if key not in ("WANDB_API_KEY", "NETRC")}
    environment |= {"HOME": str(Path.cwd()), "WANDB_BASE_URL": "http://127.0.0.1:9"}
    online = ["filter=no_da", "logger=wandb", "logger.offline=false", "hydra.run.dir=run"]
    assert "Logging offline" in process("cycle", *TINY, *online, env=environment, timeout=100).stdout
    assert read_wandb("run")[0].job_type == "no_da"


@pytest.mark.parametrize("target", ["wandb.init", "pytorch_lightning.loggers.WandbLogger.log_metrics"])
def test_a_wandb_failure_does_not_end_the_job(target, monkeypatch):
    monkeypatch.setattr(target, lambda *_, **__: 1 / 0)
    command("cycle", *TINY, "filter=etkf", "logger=wandb", "hydra.run.dir=run")
    assert Path("run/metrics.json").exists()
    assert Path("run/cycle.log").read_text().count("without the logger") == 1


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("ensemble.size=1", "needs 2 members or more"),
        ("steps=-5", "steps=-5: must be an integer from 1"),
        ("steps=5", "nothing to score"),
        ("seed=true", "seed=True"),
        ("model.amplitude=wide", "model.amplitude='wide': must be a number from 0"),
        ("observation.skewness=nan", "observation.skewness=nan"),
        ("observation.operator=[5]", "from 0 to 1"),
        ("observation.times=[5,3]", "times must increase"),
        ("filter.innovation_map.draws=1.5", "filter.innovation_map.draws=1.5"),
        ("ensemble.sise=3", "unknown key ensemble.sise; the keys here are ensemble.size"),
        ("+ensemble.sise=3", "unknown key ensemble.sise; the keys here are size"),
        ("+filter.inflaton=3", "unknown key filter.inflaton.*inflation"),
        ("filter=enkf", "filter=enkf does not exist.*etkf"),
        ("budget=4", "takes the name of an option"),
        ("filter=letkf filter.localisation.half_width=2", "filter: localisation needs positions"),
        ("filter=latent_letkf filter.localisation.half_width=2", "filter: localisation needs positions"),
        ("filter=exact experiment=lorenz63", "filter: .*only the circle"),
        ("hydra/launcher=joblib", "would be ignored"),
        ("--experimental-rerun=config.pickle", "pickle"),
    ],
)
def test_bad_settings_are_refused_before_any_work(setting, message):
    with pytest.raises(SystemExit, match=message):
        command("cycle", *setting.split(), "hydra.run.dir=run")
    assert not Path("run").exists() and not Path("outputs").exists()


@pytest.mark.parametrize(
    "setting", ["steps=10000000 ensemble.size=100000", "vae.network.width=2048 vae.candidates=256"]
)
@pytest.mark.slow
def test_sizes_past_the_limits_are_refused_under_a_memory_cap(setting):
    def cap():
        limit = 2**31 if torch.version.cuda else 2**30  # A CUDA build does not even load within the smaller.
        resource.setrlimit(resource.RLIMIT_DATA, (limit, limit))

    result = process("cycle", *setting.split(), status=1, preexec_fn=cap)
    assert "limit" in result.stderr and len(result.stderr.splitlines()) == 1


def test_a_folder_with_other_work_is_left_as_it_was():
    job = ["cycle", *TINY, "filter=etkf", "hydra.run.dir=run"]
    command(*job)
    before = fingerprint("run")
    assert "different config (seed)" in refusal(*job, "seed=1")
    command(*job, "logger=csv")
    assert fingerprint("run") == before


def test_a_users_model_and_error_from_yaml_outside_the_checkout():
    result = process(
        "cycle",
        "--config-dir",
        ROOT / "examples" / "conf",
        "experiment=logistic",
        *TINY,
        f"hydra.run.dir={Path.cwd()}/run",
        "cache=null",
        cwd=ROOT / "examples",
    )
    assert "CRPS share" in result.stdout


def test_jobs_keep_to_their_share_of_the_cores(monkeypatch):
    counts = []
    monkeypatch.setattr(torch, "set_num_threads", counts.append)
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "3")
    for extra in ([], ["trainer.threads=5"]):
        command("cycle", *TINY, "filter=no_da", "hydra.run.dir=run", *extra)
    assert counts == [3, 5]
