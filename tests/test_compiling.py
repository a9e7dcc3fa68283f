import errno

import numba
import numpy as np
from numba.core.caching import IndexDataCacheFile

from latentda.compiling import compiled


def test_code_runs_when_its_cache_cannot_be_stored(monkeypatch, tmp_path):
    refused = []

    def full_disk(*_):
        refused.append(True)
        raise OSError(errno.EDQUOT, "over quota")

    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(IndexDataCacheFile, "_save_data", full_disk)
    assert compiled(lambda values: values[0] + values[1])(np.array([1.0, 2.0])) == 3 and refused
