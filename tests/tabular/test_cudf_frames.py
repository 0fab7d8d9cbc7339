"""cuDF's frames, against a model of its interface: pandas that will not give up its values."""

import pandas as pd
import pyarrow as pa

import gpu_sparse as gs


class _Indexer:
    def __init__(self, host):
        self._host = host

    def __getitem__(self, index):
        return OnGpu(self._host.iloc[index])


class OnGpu:
    """A frame or a column."""

    __module__ = "cudf.core.dataframe"

    def __init__(self, host):
        self._host = host
        self.iloc = _Indexer(host)

    def __getattr__(self, name):
        if name not in ("columns", "index", "dtype", "shape", "ndim"):
            raise AttributeError(name)
        return getattr(self._host, name)

    def __len__(self):
        return len(self._host)

    def _refuse(self, *arguments, **options):
        raise TypeError("cuDF does not support conversion to host memory")

    tolist = __iter__ = __array__ = _refuse

    def to_pandas(self):
        return self._host

    def to_arrow(self):
        return pa.array(self._host)


def test_top_and_diff_read_a_frame_on_a_gpu():
    frame = pd.DataFrame({"item": ["tea", "mate", "tea"], "shop": [1, 2, 1], "n": [5, 4, -2]})
    found = gs.top(OnGpu(frame), key=["item", "shop"], weight="n")
    assert found.to_dict() == {("mate", 2): 4, ("tea", 1): 3}
    assert gs.diff(OnGpu(frame), frame[:1], key="item").to_dict() == {"mate": -1, "tea": -1}
