import gc
import logging
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from files import analyse, diagnostics, restarts
from helpers import command, fingerprint, ice
from hydra import compose, initialize_config_dir
from omegaconf import OmegaConf

import latentda as da
from latentda.config.options import config_folder

PRIOR = ice(8, "member")[["ice_conc"]].drop_vars(["lat", "lon"])
TRUTH = ice(1, "time", 3).isel(time=0)["ice_conc"].drop_vars(["lat", "lon"])
ROWS = TRUTH[7::2, ::3].to_dataframe("value").assign(error_std=0.1, variable="ice_conc")
LOCAL = {"localisation": {"half_width": 100}}


def test_a_dataset_and_a_frame_give_what_the_command_gives_and_leave_no_trace(capsys, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(Path.cwd()))
    PRIOR.to_netcdf("prior.nc")
    ROWS.to_csv("obs.csv")
    expected = analyse("filter=logit_letkf", "filter.localisation.half_width=100", "bounds=[0,1]", "withhold=0.25")
    capsys.readouterr()
    logging.getLogger("latentda").setLevel(logging.NOTSET)  # As it is where no command has run.
    before = fingerprint(".")
    prior = PRIOR.copy(deep=True).assign_attrs(notes={"not": "netCDF"})
    result = da.assimilate(prior, ROWS, LOCAL | {"name": "logit_letkf"}, bounds=(0, 1), withhold=0.25)
    xr.testing.assert_allclose(result.posterior, expected, atol=1e-12)
    assert result.posterior.attrs == prior.attrs and prior.equals(PRIOR)
    numbers = ["x", "y", "value", "prior_mean", "posterior_mean", "posterior_spread"]
    assert list(result.feedback) == list(diagnostics())
    np.testing.assert_allclose(result.feedback[numbers], diagnostics()[numbers], atol=1e-6)
    withheld = result.feedback[result.feedback["status"] == "withheld"]
    rmse = np.sqrt(np.square(withheld["value"] - withheld["posterior_mean"]).mean())
    assert result.scores.loc[("ice_conc", "posterior"), ["count", "rmse"]].tolist() == pytest.approx([12, rmse])
    assert capsys.readouterr() == ("", "")
    del result
    gc.collect()
    assert fingerprint(".") == before


def test_every_key_of_the_command_is_a_keyword():
    with initialize_config_dir(str(config_folder()), version_base="1.3"):
        keys = OmegaConf.to_container(compose("analyse", ["output=out.nc", "map=false"]), resolve=True)
        del keys["ensemble"], keys["observations"]
        result = da.assimilate(PRIOR, ROWS, **keys | {"bounds": [0, 1]})
    xr.testing.assert_equal(result.posterior, da.assimilate(PRIOR, ROWS, bounds=[0, 1]).posterior)
    assert Path("out.diagnostics.csv").is_file()


def test_members_apart_are_joined_and_saved_apart():
    members = [PRIOR.isel(member=index).assign(depth=PRIOR["x"] * 0) for index in range(8)]
    result = da.assimilate(members, ROWS, LOCAL, bounds=[0, 1])
    whole = da.assimilate(PRIOR, ROWS, LOCAL, bounds=[0, 1]).posterior
    xr.testing.assert_allclose(result.posterior["ice_conc"], whole["ice_conc"])
    assert result.posterior["depth"].dims == ("x",)
    result.save("out", increments="steps")
    change = whole["ice_conc"][3] - PRIOR["ice_conc"][3]
    xr.testing.assert_allclose(xr.load_dataset("steps/member_003.nc")["ice_conc"], change.fillna(0))
    assert {"analysis.png", "analysis.diagnostics.csv", "member_007.nc"} <= fingerprint("out").keys()
    with pytest.raises(da.InputError, match="exists"):
        result.save("out")


def test_a_preset_by_name_keeps_its_constraints():
    restarts({"nj": 7, "ni": 8})
    rows = pd.DataFrame({"variable": ["concentration"], "nj": 3, "ni": 3, "value": 1, "error_std": 0.02})
    result = da.assimilate("mem*/iced.nc", rows, {"localisation": {"half_width": 2}}, state="cice")
    assert 0.9 < result.posterior["aicen"].sum("ncat")[..., 3, 3].max() <= 1
    assert "Constraints" in repr(result)


def test_a_product_and_a_table_each_keep_their_own_settings():
    product = (100 * TRUTH[::2, ::2]).assign_attrs(units="%").to_dataset()
    sources = [{"path": product, "error_std": 10}, {"path": ROWS.to_xarray(), "role": "verify"}]
    result = da.assimilate(PRIOR, sources, LOCAL, bounds=[0, 1], baselines={"global": "etkf", "same": LOCAL})
    used = result.feedback.query("status == 'used'")
    assert used["value"].max() == 1 and np.allclose(used["error_std"], 0.1)
    rmse = result.scores.loc["ice_conc", "rmse"]
    assert rmse["same"] == rmse["posterior"] != rmse["global"] < rmse["prior"]


def test_packing_is_kept_only_while_the_values_fit_it():
    PRIOR.to_netcdf("packed.nc", encoding={"ice_conc": {"dtype": "u1", "scale_factor": 0.004, "_FillValue": 255}})
    packed = xr.load_dataset("packed.nc")
    from_file = da.assimilate("packed.nc", ROWS, bounds=[0, 1]).posterior
    xr.testing.assert_equal(da.assimilate(packed, ROWS, bounds=[0, 1]).posterior, from_file)
    raw = xr.load_dataset("packed.nc", mask_and_scale=False)
    xr.testing.assert_equal(xr.decode_cf(da.assimilate(raw, ROWS, bounds=[0, 1]).posterior), from_file)
    packed["ice_conc"].values *= 0.999
    plain = da.assimilate(packed.drop_encoding(), ROWS, bounds=[0, 1]).posterior
    xr.testing.assert_equal(da.assimilate(packed, ROWS, bounds=[0, 1]).posterior, plain)


def test_the_memory_goes_on_as_an_object_or_a_file_and_knows_its_state():
    filter = LOCAL | {"name": "letkf", "adaptive_inflation": True}
    first = da.assimilate(PRIOR, ROWS, filter, bounds=[0, 1], output="first.nc", map=False)
    seconds = [da.assimilate(PRIOR, ROWS, filter, one, bounds=[0, 1]) for one in (first.memory, "first.memory.ckpt")]
    assert seconds[0].posterior.equals(seconds[1].posterior) and not seconds[0].posterior.equals(first.posterior)
    with pytest.raises(da.InputError, match="another state"):
        da.assimilate(PRIOR.roll(x=1), ROWS, filter, first.memory)


def test_a_result_shows_itself_and_keeps_users_text_as_text():
    name = "<b>ice"
    prior = PRIOR.rename(ice_conc=name.replace("<", "a<"))
    result = da.assimilate(prior, ROWS.drop(columns="variable"), variables=list(prior), bounds=[0, 1])
    page = result._repr_html_()
    assert "48 used" in page and "<table" in page and "&lt;b&gt;ice" in page and name not in page
    assert len(result.plot().axes) == 4 and result.scores.empty


def test_a_posterior_whose_file_was_replaced_is_not_read():
    PRIOR.to_netcdf("prior.nc")
    result = da.assimilate("prior.nc", ROWS, bounds=[0, 1], output="out.nc", map=False)
    PRIOR.isel(member=[0, 1]).to_netcdf("out.nc")
    with pytest.raises(da.InputError, match="has changed"):
        _ = result.posterior


def test_checkpoints_load_for_python_as_the_command_reads_them():
    PRIOR.to_netcdf("prior.nc")
    ROWS.to_csv("obs.csv")
    for seed in range(3):
        ice(8, "member", seed + 5)[["ice_conc"]].drop_vars(["lat", "lon"]).to_netcdf(f"past{seed}.nc")
    short = "anomaly.steps=2", "anomaly.analysis_steps=0", "logger=none", "trainer.progress=false"
    command("train", "network=anomaly", "data=past*.nc", "variables=[ice_conc]", "output=anomaly.ckpt", *short)
    expected = analyse("filter=latent_hybrid", "checkpoint=anomaly.ckpt", "bounds=[0,1]")
    filter = da.ETKF(localisation=da.Localisation(), extra=da.load_anomalies("anomaly.ckpt"))
    xr.testing.assert_allclose(da.assimilate(PRIOR, ROWS, filter, bounds=[0, 1]).posterior, expected)
    with pytest.raises(da.InputError, match="anomalies are of a state of"):
        da.analyse(np.eye(3), [1.0], operator=[0], error=1, filter=da.ETKF(extra=filter.extra))
    errors = Path(__file__).parents[1] / "formats/v3/errors.ckpt"
    assert da.load_errors(errors).start.keys() == da.load_memory(errors).errors.keys() != set()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: da.assimilate(PRIOR, ROWS, withold=0.1), "unknown key withold; the keys here are errors, "),
        (lambda: da.assimilate(PRIOR, ROWS, withhold=2), "withhold=2: must be a number from 0 to 0.99"),
        (lambda: da.assimilate(PRIOR, ROWS, observed={"thin": 0}), "observed.thin=0: must be an integer"),
        (lambda: da.assimilate(PRIOR, ROWS, observed={"thinn": 2}), "unknown key observed.thinn"),
        (lambda: da.assimilate(PRIOR, ROWS, "lektf"), "filter=lektf does not exist; choose from"),
        (lambda: da.assimilate(PRIOR, ROWS, {"inflation": -1}), "filter.inflation=-1: must be"),
        (lambda: da.assimilate(PRIOR, ROWS, da.ETKF), "is no filter"),
        (lambda: da.assimilate(PRIOR, ROWS.drop(columns="error_std")), "needs a column error_std"),
        (lambda: da.assimilate(PRIOR, np.zeros(3)), "must be a DataFrame"),
        (lambda: da.assimilate(ROWS.reset_index(), ROWS), "prior"),
        (lambda: da.assimilate(PRIOR, ROWS, baselines=["etkf"]), "give withhold"),
        (lambda: da.assimilate(PRIOR, ROWS, dry_run=True).posterior, "a dry run has no posterior"),
        (lambda: da.Localisation(-1), "half_width=-1: must be a number"),
        (lambda: da.Localisation(1, 2, 3, True, 5), "takes at most 4 arguments"),
        (lambda: da.Twin(da.Circle()), "give a value for observing"),
        (lambda: da.run_cycle(abs, 4, [], "etkf"), "model must be"),
        (lambda: da.analyse(np.eye(3), [1, 2, 3], error=1, seed="one"), "seed='one'"),
    ],
)
def test_a_bad_argument_gets_one_line_of_our_own(call, message):
    with pytest.raises(da.InputError, match=message) as caught:
        call()
    assert "\n" not in str(caught.value)


def test_analyse_gives_labels_back_only_on_request():
    members = PRIOR["ice_conc"].transpose("y", "member", "x")
    options = {"operator": [200], "error": 0.1}
    plain = da.analyse(members, [0.9], **options)
    assert isinstance(plain, np.ndarray)
    xr.testing.assert_identical(da.analyse(members, [0.9], labels=True, **options), members.copy(data=plain))


def test_filters_with_no_network_run_where_torch_cannot_be_imported():
    PRIOR.to_netcdf("prior.nc")
    PRIOR.isel(member=[0]).to_netcdf("one.nc")
    ROWS.to_csv("obs.csv")
    program = """
import sys
sys.modules["torch"] = sys.modules["pytorch_lightning"] = None
import latentda as da
from latentda.commands.main import main
for keys in (
    ["filter=letkf", "filter.adaptive_inflation=true", "errors=huber"],
    ["filter=logit_letkf", "tiles.size=12", "map=false"],
    ["filter=enoi", "ensemble=one.nc", "anomalies=prior.nc", "map=false"],
    ["filter=hybrid", "anomalies=prior.nc", "map=false"],
):
    usual = ["observations=obs.csv", "bounds=[0,1]", "withhold=0.2", f"output={keys[0][7:]}.nc"]
    main(["analyse", *([] if "ensemble=one.nc" in keys else ["ensemble=prior.nc"]), *usual, *keys])
da.assimilate("prior.nc", "obs.csv", {"adaptive_inflation": True}, "letkf.memory.ckpt", output="python.nc", map=False)
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    for name in ("letkf", "logit_letkf", "enoi", "hybrid", "python"):
        assert abs(xr.load_dataset(f"{name}.nc")["ice_conc"][0] - PRIOR["ice_conc"][0]).max() > 0.01


def test_a_table_with_no_rows_has_feedback_that_can_be_queried():
    feedback = da.assimilate(PRIOR, ROWS[:0], "etkf").feedback
    assert feedback.query("status == 'used'")["residual"].empty
    assert set(feedback) <= set(da.assimilate(PRIOR, ROWS, "etkf").feedback)


def test_saving_a_result_with_no_variable_passes_the_memory_on_as_the_command_does():
    memory = da.assimilate(PRIOR, ROWS, LOCAL | {"name": "letkf", "adaptive_inflation": True}).memory
    da.assimilate(PRIOR, ROWS[:0], memory=memory).save("out.nc")
    np.testing.assert_array_equal(da.load_memory("out.memory.ckpt").inflation, memory.inflation)


@pytest.mark.parametrize("size", [None, 16])
def test_a_member_in_several_files_is_analysed_as_one_and_written_apart(size):
    prior = PRIOR.assign(thickness=2 * PRIOR["ice_conc"] ** 2)
    for member in range(8):
        Path(f"mem{member}").mkdir()
        for name in prior:
            prior[name][member].to_netcdf(f"mem{member}/{name}.nc")
    keys = {"variables": list(prior), "map": False}
    da.assimilate("mem*/*.nc", ROWS, LOCAL, output="out", tiles={"size": size}, **keys)
    expected = da.assimilate(prior, ROWS, LOCAL, **keys).posterior
    for name in prior:
        xr.testing.assert_allclose(xr.load_dataarray(f"out/mem3/{name}.nc"), expected[name][3])
        assert abs(expected[name] - prior[name]).max() > 0.01
