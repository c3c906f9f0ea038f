import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg

from torchcal.core.supports import Grid, Mesh, Scalar, TimeAxis
from torchcal.reporting.maps import draw, panels

PLAIN = Grid.north_up(2, 3, west=100, north=220, cell=10)
SQUARES = PLAIN.points[:, None] + np.array([(-5, -5), (5, -5), (5, 5), (-5, 5), (np.nan, np.nan)])


@pytest.mark.parametrize(
    "support",
    [
        PLAIN,
        Grid(2, 3),
        Grid(2, 3, (8, -6, 100, 6, 8, 220)),
        Mesh(PLAIN.points, PLAIN.areas, SQUARES),
        Mesh(PLAIN.points, PLAIN.areas),
    ],
)
def test_each_cell_is_painted_where_it_lies(support):
    figure, (ax,) = panels(1, support)
    scale = draw(ax, support, np.arange(6), title=r"$\broken{$", label="$_$")
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    across, up = ax.transData.transform(support.points).astype(int).T
    painted = np.asarray(canvas.buffer_rgba())[::-1][up, across]
    np.testing.assert_allclose(painted / 255, scale.to_rgba(np.arange(6)), atol=0.01)


@pytest.mark.parametrize("support", [TimeAxis(np.datetime64("2011-09") + np.arange(3)), Scalar()])
def test_curves_show_values_between_gaps(support):
    values = np.array([1, np.nan, 2])[: support.size]
    figure, (ax,) = panels(1, support)
    draw(ax, support, values, band=(values - 1, values + 1), legend="$_$")
    FigureCanvasAgg(figure).draw()
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), values)
    assert ax.lines[0].get_marker() == "o"


def test_a_legend_keeps_a_name_that_starts_with_an_underscore():
    _, (ax,) = panels(1)
    for name in ("fit", "_gauge.csv"):
        draw(ax, TimeAxis([0, 1]), [1, 2], legend=name)
    assert ax.get_legend().get_texts()[-1].get_text().endswith("_gauge.csv")
