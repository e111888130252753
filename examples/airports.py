"""Regresses the elevation of the world's airports on the sphere, and maps the result.

The data comes from the airportsdata package. Points are unit vectors, so distances are chords.
"""

import argparse

import airportsdata
import hmglib_py as hm
import matplotlib.pyplot as plt
import numpy as np
from scipy.spatial import KDTree
from sklearn.model_selection import GridSearchCV, ShuffleSplit, train_test_split

EARTH_RADIUS_KM = 6371
REACH_KM = 350


def on_sphere(latitude, longitude):
    a, b = np.ravel(latitude), np.ravel(longitude)
    return np.c_[np.cos(a) * np.cos(b), np.cos(a) * np.sin(b), np.sin(a)]


def load(step=1):
    """Unit vectors, and elevations in metres."""
    rows = [(row["lat"], row["lon"], row["elevation"]) for row in airportsdata.load().values()]
    latitude, longitude, feet = np.array(rows)[::step].T
    return on_sphere(np.radians(latitude), np.radians(longitude)), 0.3048 * feet


def draw(model, x, rows, path):
    latitude, longitude = np.linspace(-0.5, 0.5, rows), np.linspace(-1, 1, 2 * rows)
    latitude, longitude = np.meshgrid(np.pi * latitude, np.pi * longitude, indexing="ij")
    grid = on_sphere(latitude, longitude)
    near = KDTree(x).query(grid)[0] < REACH_KM / EARTH_RADIUS_KM
    heights = np.full(len(grid), np.nan)
    heights[near] = model.predict(grid[near])

    projection = {"projection": "mollweide"}
    figure, ax = plt.subplots(figsize=(11, 5.2), layout="constrained", subplot_kw=projection)
    style = {"cmap": "YlOrBr", "vmin": 0, "vmax": 3000, "shading": "nearest"}
    mesh = ax.pcolormesh(longitude, latitude, heights.reshape(latitude.shape), **style)
    figure.colorbar(mesh, label="metres", shrink=0.7, extend="max")
    title = f"Elevation from {len(x):,} airports, shown within {REACH_KM} km of one"
    ax.set(title=title, facecolor="#a9c7dd", xticks=[], yticks=[])
    figure.savefig(path, dpi=100)
    plt.close(figure)


def main(step, output):
    x, x_test, y, y_test = train_test_split(*load(step), test_size=0.1, random_state=0)
    grid = {"kernel__length_scale": [0.03, 0.3], "alpha": [0.003, 0.03]}
    one_split = ShuffleSplit(1, random_state=0)
    search = GridSearchCV(hm.KernelRidge(hm.Matern(nu=0.5)), grid, cv=one_split).fit(x, y)
    score = search.score(x_test, y_test)
    print(f"{len(x)} airports, {search.best_params_}, held-out R² {score:.3f}")
    draw(search, x, max(480 // step, 30), output)
    return score


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--step", type=int, default=1, help="use every step-th airport")
    parser.add_argument("--output", default="airports.jpg")
    main(**vars(parser.parse_args()))
