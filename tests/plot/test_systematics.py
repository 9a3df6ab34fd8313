from itertools import pairwise

import matplotlib.pyplot as plt
import numpy as np
import pytest

from zfit_sphharm import plot
from zfit_sphharm.inference.impacts import Impacts
from zfit_sphharm.inference.uncertainty import Uncertainties


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def impacts_of(n):
    """f1 = data + Σ slope ν with unit priors, and a phase that is not measurable. The last ν matter most."""
    nuisances, slopes = [f"JET_EffectiveNP_Modelling_{i}" for i in range(n)], 0.001 * np.arange(1, n + 1)
    slopes[1::2] *= -1
    response = np.block([[np.array([[0.01, 0], [0, 1]]), np.outer([1, 0], slopes)], [np.zeros((n, 2)), np.eye(n)]])
    covariance = response @ response.T
    covariance[1, 1] = np.inf
    names = ("f1", "delta_plus", *nuisances)
    errors = Uncertainties(names, np.zeros(n + 2), covariance, np.zeros_like(covariance), (), ("delta_plus",))
    pulls = {name: (3.0 * i / n, 0.5) for i, name in enumerate(nuisances)}
    return Impacts(errors, dict(zip(nuisances, response.T[2:], strict=True)), {k: k for k in nuisances}, pulls)


def rows_of(ax):
    """The labels from the top down, which must be whole and must not touch."""
    ax.figure.draw_without_rendering()
    labels = ax.get_yticklabels()
    boxes = [label.get_window_extent() for label in labels]
    assert all(upper.y0 >= lower.y1 for upper, lower in pairwise(boxes))
    assert min(box.x0 for box in boxes) >= 0
    return [label.get_text() for label in labels]


@pytest.mark.parametrize("n", [3, 100])
def test_a_ranking_has_the_largest_on_top(n):
    impacts = impacts_of(n)
    ax, top = plot.ranking(impacts, "f1").figure.axes
    expected = dict(list(impacts.ranking("f1").items())[:20])
    assert rows_of(ax) == list(expected) == list(impacts.pulls)[::-1][:20]
    assert [bar.get_width() for bar in ax.containers[0]] == pytest.approx(list(expected.values()))
    assert top.containers[0][0].get_xdata() == pytest.approx([impacts.pulls[name][0] for name in expected])
    assert ("20 of 100" in ax.get_xlabel()) == (n == 100)


@pytest.mark.parametrize("n", [3, 100])
def test_every_pull_is_in_view(n):
    impacts = impacts_of(n)
    first, *others = impacts.pulls
    ax = plot.pulls(impacts, labels={first: "mine"})
    assert rows_of(ax) == ["mine", *others]
    values = [value for value, _ in impacts.pulls.values()]
    assert ax.containers[0][0].get_xdata() == pytest.approx(values)
    assert ax.get_xlim()[1] > max(values) + 0.5


@pytest.mark.parametrize("n", [3, 100])
def test_correlations_keep_the_free_parameters_and_what_matters_to_them(n):
    impacts = impacts_of(n)
    ax = plot.correlations(impacts, most=12)
    assert rows_of(ax) == ["$f_1$", r"$\delta_+$", *list(impacts.pulls)[-10:]]
    cells, last = ax.images[0].get_array(), list(impacts.pulls)[-1]
    assert cells[0, -1] == pytest.approx(100 * impacts.ranking("f1")[last] / impacts.uncertainties["f1"]["error"])
    assert cells.mask[1].all()


def test_what_cannot_be_drawn():
    with pytest.raises(ValueError, match="must have a constrained parameter"):
        plot.pulls(impacts_of(0))
    with pytest.raises(ValueError, match="delta_plus is not measurable"):
        plot.ranking(impacts_of(3), "delta_plus")
    with pytest.raises(ValueError, match=r"names must be .* got \['f2'\]"):
        plot.correlations(impacts_of(3).uncertainties, ["f2"])
