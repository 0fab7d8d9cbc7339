"""The picture of a result. Needs matplotlib, which the `plot` extra installs."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ..._base.display import printable, shortened
from ..._base.types import Host

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LABELLED = 40  # more keys than this are drawn by rank
LABEL_LENGTH = 42  #: the longest that leaves room for the plot
_UP, _DOWN, _LIMIT, _CERTAIN = "#2b6cb0", "#dd6b20", "#718096", "#38a169"


def new_axes(count: int, *, standalone: bool = False) -> "Axes":
    """Axes of a good size for `count` keys, known to pyplot unless `standalone`."""
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise ImportError("plots need matplotlib: install gpu_sparse's plot extra") from None
    size = (7, 1.6 + 0.24 * count if count <= _LABELLED else 4)
    if standalone:
        return Figure(figsize=size, layout="constrained").subplots()
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=size, layout="constrained")[1]


def draw(
    ax: "Axes",
    keys: Host,
    values: Host,
    errors: Host,
    threshold: float,
    status: str,
    certain: dict[str, Host],
) -> None:
    """Values with their intervals and the threshold: a bar for each key, or a curve by rank.

    `certain` may have the columns `lower`, `upper` and `share`.
    """
    values, places = values.astype(np.float64), np.arange(len(values))
    line: dict[str, Any] = {"color": _LIMIT, "linestyle": "--", "linewidth": 1}
    if len(values) <= _LABELLED:
        ax.barh(places, values, color=np.where(values < 0, _DOWN, _UP).tolist())
        ax.errorbar(values, places, xerr=errors, fmt="none", color="black", label="95% interval")
        if certain:
            ends = certain["lower"], certain["upper"]
            ax.hlines(places + 0.25, *ends, color=_CERTAIN, label="certain bounds")
        labels = [shortened(printable(key), LABEL_LENGTH) for key in keys.tolist()]
        if "share" in certain:
            labels = [
                f"{t}  ({share:.1%})" for t, share in zip(labels, certain["share"], strict=True)
            ]
        ax.set_yticks(places, labels, parse_math=False, usetex=False)
        ax.set(xlabel="value", ylim=(max(len(values), 1) - 0.4, -0.6))
        ax.axvline(threshold, label="threshold", **line)
        if (values < 0).any():
            ax.axvline(-threshold, **line)
    else:
        sizes = abs(values)
        if certain:
            least = np.maximum(np.maximum(certain["lower"], -certain["upper"]), sizes / 10)
            most = np.maximum(certain["upper"], -certain["lower"])
            ax.fill_between(
                places + 1, least, most, color=_CERTAIN, alpha=0.3, label="certain bounds"
            )
        low = np.maximum(sizes - errors, sizes / 10)
        ax.fill_between(places + 1, low, sizes + errors, color="#cbd5e0", label="95% interval")
        for label, colour, which in ("positive", _UP, values > 0), ("negative", _DOWN, values < 0):
            if which.any():
                ax.plot(places[which] + 1, sizes[which], ".", color=colour, ms=3, label=label)
        ax.set(xscale="log", yscale="log", xlabel="rank", ylabel="|value|")
        if threshold > 0:
            ax.axhline(threshold, label="threshold", **line)
    ax.set_title(f"{len(values):,} largest entries ({status})")
    ax.legend(frameon=False)
