"""Members that several threads write are those that one thread writes, and a failure leaves nothing behind."""

import threading
from pathlib import Path

import pytest
import xarray as xr
from files import analyse, restarts, table

from latentda.analysis import output

JOB = "state=cice", "ensemble=mem*/iced.nc", "filter=letkf", "filter.localisation.half_width=2", "tiles.size=4"


@pytest.fixture(autouse=True)
def inputs(private_folders):
    restarts({"nj": 7, "ni": 8})
    for path in Path().glob("mem*/iced.nc"):
        xr.load_dataset(path).to_netcdf(path, format="NETCDF4")
    table("variable,nj,ni,value,error_std", "concentration,3,3,1,0.02", "thickness,4,4,1,0.1")


def test_two_threads_write_the_same_members_as_one(monkeypatch):
    analyse(*JOB, "output=one", "trainer.threads=1")
    write, writers = output.write_posterior, set()
    monkeypatch.setattr(output, "write_posterior", lambda *task: writers.add(threading.get_ident()) or write(*task))
    analyse(*JOB, "output=many", "trainer.threads=4")
    assert len(writers) == 2
    for path in Path().glob("mem*/iced.nc"):
        one, many = (xr.load_dataset(folder / path) for folder in ("one", "many"))
        xr.testing.assert_allclose(one, many, atol=1e-12)
        assert not one.equals(xr.load_dataset(path))


def test_no_thread_goes_on_writing_after_the_analysis_has_failed(monkeypatch):
    def fail_after_one(description, results, *_):
        yield next(results)
        raise ZeroDivisionError

    monkeypatch.setattr(output, "track_progress", fail_after_one)
    before = set(threading.enumerate())
    with pytest.raises(ZeroDivisionError) as kept:  # Its traceback keeps the writers' generator alive.
        analyse(*JOB, "output=many", "trainer.threads=4")
    assert kept.value and set(threading.enumerate()) <= before
    assert not Path("many").exists() and not list(Path().glob(".many.partial/files/**/*.nc"))
