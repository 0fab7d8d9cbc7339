"""Draw the manual's pictures from real sketches."""

import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import gpu_sparse as gs
from gpu_sparse._cli import demo, main

FOLDER = Path(__file__).parents[1] / "docs" / "pictures"
UP, DOWN = "#2b6cb0", "#dd6b20"


def sketch_of(keys, values):
    sketch = gs.Sketch(k=100, keys="uint32", scheme="lean")
    sketch.update(keys, values)
    return sketch


def cells(sketch):
    """The first table, with a cell in each row."""
    return sketch.measurements.reshape(3, -1, 32)[0]


def changes():
    """The periods of `gpu-sparse demo`, through `Recovery.plot`."""
    rng, sketches = np.random.default_rng(0), []
    for numbers, sizes in demo._traffic(rng), demo._traffic(rng):
        sketches.append(gs.TopK(k=1000, keys=demo._FLOW))
        sketches[-1].update(demo._flows(numbers), sizes)
    result = gs.diff(*sketches, k=8)
    ax = result.plot(plt.subplots(figsize=(9, 2.6), layout="constrained")[1])
    ax.set_yticks(range(8), ["{0}:{2} → {1}:{3}".format(*flow) for flow in result.keys])
    ax.xaxis.set_major_formatter(lambda value, _: f"{value / 1e6:+g}" if value else "0")
    ax.set(title="The flows that changed most, among two million packets", xlabel="change, MB")
    lines, labels = ax.get_legend_handles_labels()
    labels[labels.index("threshold")] = "limit on other flows"
    ax.legend(lines, labels, frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))


def series():
    """`gpu-sparse series --plot`, on three generated days with an outage."""
    rng = np.random.default_rng(0)
    minutes = np.setdiff1d(np.arange(3 * 1440), np.arange(1900, 2200))
    daily = 1.2 - np.cos(2 * np.pi * minutes / 1440)
    sale = 1 + 3 * np.exp(-(((minutes - 3600) / 60) ** 2))
    with tempfile.TemporaryDirectory() as folder:
        with gs.History(path := f"{folder}/h.db", gs.TopK(keys="text"), per="1m") as history:
            for key, rate in ("/home", 40 * daily), ("/cart", 15 * daily * sale):
                history.update(
                    1_770_076_800 + 60 * minutes, [key] * len(minutes), rng.poisson(rate)
                )
        plot = f"--plot={FOLDER / 'series.png'}"
        assert not main(["series", path, "/home", "/cart", "--per=1h", "--format=json", plot])


def cell():
    heavy, light = sketch_of([7], 30), sketch_of(np.arange(100, 20_000), 1)
    number = abs(cells(heavy)).sum(axis=1).argmax()
    _, axes = plt.subplots(1, 3, figsize=(10, 2.6), sharey=True, layout="constrained")
    titles = (
        "A key of weight 30",
        "Its cell's keys of weight 1",
        "Both: the signs are still the key's",
    )
    for ax, sketch, title in zip(axes, (heavy, light, heavy + light), titles, strict=True):
        lanes = cells(sketch)[number]
        ax.bar(range(32), lanes, color=np.where(lanes > 0, UP, DOWN))
        ax.set(title=title, xlabel="lane")
    axes[0].set_ylabel("sum")


def peeling():
    ranks = np.arange(1, 20_001)
    sketch = sketch_of(ranks, 10**5 // ranks**0.9)
    result = sketch.recover(10**4)
    _, axes = plt.subplots(1, 2, figsize=(10, 2.8), sharey=True, layout="constrained")
    rest = sketch - sketch_of(result.keys, result.values)
    titles = "A sketch of 20,000 keys", f"After subtracting the {len(result)} that were found"
    for ax, part, title in zip(axes, (sketch, rest), titles, strict=True):
        ax.semilogy(abs(cells(part)).mean(axis=1), ".", ms=4, color=UP)
        ax.set(title=title, xlabel="cell")
    axes[0].set_ylabel("mean size of its lanes")


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    for draw in changes, cell, peeling:
        draw()
        plt.savefig(FOLDER / f"{draw.__name__}.png", dpi=100)
    series()
