"""Only the analysed values of a posterior differ from its prior."""

import netCDF4
import numpy as np
import pytest
import xarray as xr
from files import analyse, changed, noise, table


@pytest.mark.parametrize(
    ("kind", "attributes", "codes", "flag"),
    [
        ("u1", {"scale_factor": 0.01, "valid_range": np.uint8([0, 100]), "flag_values": np.uint8([254])}, 100, 254),
        ("i1", {"scale_factor": 0.005, "_Unsigned": "true", "valid_range": np.int8([0, -56])}, 200, -2),
        ("i2", {"scale_factor": 0.001, "valid_range": np.float32([0, 1])}, 1000, 2540),
        (">i4", {"scale_factor": 0.001, "valid_min": np.int32(0), "valid_max": np.int32(1000)}, 1000, -2147483647),
        ("f4", {"valid_range": np.float32([0, 1])}, 1, 2.54),
        ("f4", {"valid_min": 0.0, "valid_max": 1.0, "missing_value": np.float32(0.25)}, 1, 0.25),
        ("f8", {"valid_max": 1.0, "flag_values": -5.0}, 1, -5),
    ],
)
def test_types_flags_and_structure_survive_values_that_do_not_fit(kind, attributes, codes, flag, capsys):
    with netCDF4.Dataset("prior.nc", "w") as file:
        for name, size in (("time", None), ("member", 8), ("y", 4), ("x", 4), ("unused", 3)):
            file.createDimension(name, size)
        file.createVariable("crs", "S1", ())
        file.createGroup("notes").author = "a model"
        endian = "big" if kind[0] == ">" else "native"
        variable = file.createVariable("c", kind, ("time", "member", "y", "x"), zlib=True, endian=endian)
        variable.setncatts(attributes)
        variable.set_auto_maskandscale(False)
        stored = (codes * (0.3 + noise(1, 8, 4, 4))).astype("u1" if kind == "i1" else kind).view(kind)
        stored[..., 0, 0] = flag
        variable[:] = stored
    table("variable,x,y,value,error_std", "c,2,2,1.1,0.02")
    analyse()
    where = changed("prior.nc", "out.nc")
    assert list(where) == ["c"] and not where["c"][..., 0, 0].any()
    with netCDF4.Dataset("out.nc") as file:
        file.set_auto_mask(False)
        values = file["c"][0].reshape(8, -1)[:, 1:]
    assert values.max() == pytest.approx(1) and values[:, 9].min() == pytest.approx(1)
    assert "do not fit" not in capsys.readouterr().out  # The valid range bounds the analysis itself.


def test_values_that_the_type_cannot_hold_are_counted(capsys):
    prior = xr.Dataset({"c": (("member", "y", "x"), 0.2 + noise(8, 4, 4))})
    prior["c"].encoding = {"dtype": "i1", "scale_factor": 0.01, "_FillValue": -128}
    table("variable,x,y,value,error_std", "c,2,2,1.4,0.02")
    assert float(analyse(prior=prior)["c"].max()) == pytest.approx(1.27)
    assert "do not fit its packing or valid range" in capsys.readouterr().out


def test_rounding_in_the_file_never_crosses_a_bound():
    prior = xr.Dataset({"c": (("member", "y", "x"), noise(8, 4, 4).astype("f4") / 2)})
    table("variable,x,y,value,error_std", "c,2,2,0.6,0.05")
    assert 0.3999999 < float(analyse("bounds=[0,0.4]", prior=prior)["c"].max()) <= 0.4
