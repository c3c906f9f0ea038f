import json
import logging

import numpy as np
import pandas as pd
import pytest
import shapely

from tests.formats.observations.samples import GRID, degrees, on_map, stn_rows, write_vectors
from torchcal import InputError, TorchcalWarning, read
from torchcal.core.crs import reproject

pytestmark = pytest.mark.filterwarnings("ignore:.*several vertical datums")
FT = 0.3048
TABLE = pd.DataFrame(stn_rows())


def assert_good_marks(marks):
    np.testing.assert_allclose(marks.points, degrees(GRID.points[:3]), atol=1e-7, rtol=0)
    np.testing.assert_allclose(marks.values, np.array([100, 105, 110]) * FT)
    np.testing.assert_allclose(marks.sd, np.array([0.05, 0.8, np.nan]) * FT)
    assert (marks.quantity, marks.labels[0][:4]) == ("elevation", "500 ")


@pytest.mark.parametrize(
    "text",
    [
        TABLE.to_csv(index=False),
        TABLE.rename(columns=str.upper).to_csv(sep=";", decimal=","),
        json.dumps(stn_rows()),
    ],
    ids=["csv", "spreadsheet", "json"],
)
def test_every_row_is_used_or_accounted_for(saved, caplog, text):
    with caplog.at_level(logging.INFO, "torchcal"), pytest.warns(TorchcalWarning, match="NAVD88"):
        assert_good_marks(on_map(saved(text)))
    assert (
        "3 of 9 marks are used. Left out: 1 without a position, 2 outside the model, 2 without an "
        "elevation, 1 on NGVD29 and not NAVD88."
    ) in caplog.text


@pytest.mark.filterwarnings("ignore:Normalized")
@pytest.mark.parametrize("suffix", [".zip", ".gpkg"])
def test_an_export_as_points(tmp_path, suffix):
    columns = {name: list(column) for name, column in TABLE[:6].fillna(np.nan).items()}
    assert_good_marks(
        on_map(write_vectors(tmp_path / f"a{suffix}", shapely.points(GRID.points[:6]), columns))
    )


@pytest.mark.parametrize(
    "keys", [{"quantity": "depth"}, {"variable": "height_above_gnd"}, {"terrain": None}]
)
def test_heights_above_the_ground(keys):
    marks = on_map(TABLE, **keys)
    assert marks.quantity == "depth"
    np.testing.assert_allclose(marks.values, [FT, 4 * FT])


def test_another_datum_can_be_picked_and_shifted():
    marks = on_map(TABLE, where={"verticaldatumname": "ngvd29"}, datum_offset=-0.2)
    assert marks.on(GRID, None, elevations=True)[1].tolist() == [pytest.approx(101 * FT - 0.2)]
    with pytest.raises(InputError, match="holds NAVD88, NGVD29"):
        on_map(TABLE, where={"verticalDatumName": "PRVD02"})


def test_positions_on_nad27_are_moved():
    moved = on_map(TABLE.assign(horizontalDatumName="NAD27")).points
    east = reproject(moved, "EPSG:4326", GRID.crs)[:, 0] - GRID.points[:3, 0]
    assert ((east > 20) & (east < 45)).all()  # about 30 m in Pennsylvania


def test_several_floods_and_none_in_the_model():
    with pytest.warns(TorchcalWarning, match="several floods: A, B"):
        on_map(TABLE[:3].assign(eventName=["A", "B", "B"]))
    with pytest.raises(InputError, match=r"None of the 2 marks.*2 outside the model"):
        on_map(TABLE[6:8])


def test_any_table_may_have_unfinished_rows_elsewhere_and_several_datums(saved):
    rows = ["1,1,,", "2,2,-9999,", "500050,4500050,31,NAVD 1988", "500050,4500050,32,NAVD88"]
    text = "\n".join(["x,y,elevation,Vertical Datum", *rows, "500050,4500050,33,NGVD29"])
    assert on_map(saved(text)).values.tolist() == [31, 32]


def test_reference_marks_equal_their_clean_twin(data):
    terrain = read(data / "selinsgrove/dem10.asc")
    names = ("agencies/stn_selinsgrove.csv", "selinsgrove/observations/marks_1_survey.csv")
    found, twin = (on_map(data / name, terrain.support, terrain=terrain.flat) for name in names)
    rows = [sorted(np.column_stack([each.points, each.values]).tolist()) for each in (found, twin)]
    np.testing.assert_array_equal(*rows)
    np.testing.assert_allclose(found.sd, 0.2 * FT)
