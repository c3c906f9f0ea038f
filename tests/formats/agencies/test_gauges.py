import io
import json

import numpy as np
import pandas as pd
import pytest

from tests.formats.observations import samples
from tests.formats.observations.samples import GRDC, NRFA, OLD_GRDC, PEAKS, RDB, in_time, on_map
from torchcal import InputError, Output, TorchcalWarning, read
from torchcal.core.units import factor, known_unit, unit_in

CFS = 0.028316846592
UTC = np.datetime64("2011-11-06T05:00") + 30 * np.arange(4)  # across the end of summer time
FEATURES = [{"geometry": None, "properties": row} for row in samples.water_data()]


def table():
    return pd.read_csv(io.StringIO(RDB), sep="\t", comment="#", dtype=str)[1:]


@pytest.mark.parametrize(
    "contents",
    [
        RDB,
        RDB.replace("\n", "\r\n").encode("utf-16"),
        table().to_csv(sep=";", index=False).replace(".", ",").upper(),
        table().assign(tz_cd="America/New_York").to_csv(),
        RDB.replace("2011-11-06 01:00", "40853.0416667").replace("2011-11-06 01:30", "40853.0625"),
        samples.waterml(),
        json.dumps({"features": FEATURES}),
        pd.DataFrame(samples.water_data()).to_csv(index=False),
    ],
    ids=["rdb", "windows", "spreadsheet", "r", "day numbers", "waterml", "features", "long"],
)
def test_usgs_units_gaps_and_zones(saved, contents):
    path = saved(contents)
    for flow in (in_time(path), read(path)):
        np.testing.assert_allclose(flow.values, np.array([100, np.nan, np.nan, 1250]) * CFS)
        np.testing.assert_array_equal(flow.support.times, UTC)
        assert flow.units == "m3/s"
    for stage in (in_time(path, Output("stage", "m")), read(path, variable="gage height")):
        np.testing.assert_allclose(stage.values, [3.048, 3.3528, np.nan, 3.81])


def test_a_record_in_memory():
    assert in_time(table()).values[0] == pytest.approx(100 * CFS)


def test_choosing_among_series(saved):
    second = RDB.replace("01000001", "01000002").replace("1250", "5").replace("62614", "3")
    for text in (RDB + second, samples.waterml(("01000001", "01000002")).replace("1250", "5")):
        with pytest.warns(TorchcalWarning, match=r"the first is read: 01000001.*01000002"):
            in_time(saved(text))
        for variable in ("01000002", 1000002, "01000002:00060"):
            assert in_time(saved(text), variable=variable).values[-1] == pytest.approx(5 * CFS)
        with pytest.raises(InputError, match=r"no series 'rain'.*01000002"):
            in_time(saved(text), variable="rain")
    assert read(saved(RDB), variable="70003_00010").units == "degrees Celsius"
    with pytest.raises(InputError, match="cannot be converted"):
        in_time(saved(RDB), variable="temperature")


def test_peaks(saved):
    flow = in_time(saved(PEAKS))
    np.testing.assert_allclose(flow.values, [1000 * CFS, 2000 * CFS])
    times = np.array(["2010-03-14T13:00", "2011-09-08"], "datetime64[ms]")
    np.testing.assert_array_equal(flow.support.times, times)
    np.testing.assert_allclose(in_time(saved(PEAKS), Output("depth", "ft")).values, [10, 20])


def test_an_output_without_units_is_told_that_nothing_is_converted(saved):
    with pytest.warns(TorchcalWarning, match="is in ft3/s, and is left so"):
        assert in_time(saved(RDB), Output("flow")).values[0] == 100


@pytest.mark.parametrize(
    "contents",
    [GRDC, GRDC.encode("cp1252"), GRDC.replace("³", "\ufffd"), OLD_GRDC, NRFA, NRFA.rstrip()],
)
def test_grdc_and_nrfa(saved, contents):
    flow = in_time(saved(contents), Output("flow", "l/s"))
    np.testing.assert_allclose(flow.values, [1500, np.nan, 1234250])
    np.testing.assert_array_equal(flow.support.times, samples.DAYS.times[:3])


@pytest.mark.parametrize("text", [GRDC, NRFA])
def test_a_shortened_record_is_read_with_a_warning(saved, text):
    with pytest.warns(TorchcalWarning, match="Unless you shortened it"):
        assert in_time(saved(text[: text.rindex("2011-09-03")])).values.size == 2


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (RDB[: RDB.index("1250") + 2], "truncated"),
        (GRDC[:-6], "truncated"),
        (NRFA[: NRFA.index("1.500") + 1], "truncated"),
        (samples.waterml()[:-9], "truncated"),
        (RDB.replace("EST", "XST"), "line 11.*zone 'XST'"),
        (RDB.replace("EST", "EDT"), "line 11 repeats"),
        (RDB.replace("1250", "12?0"), "line 12.*not a number"),
        (RDB[: RDB.index("USGS")], "no readings"),
    ],
    ids=range(8),
)
def test_faults_are_named(saved, text, message):
    with pytest.raises(InputError, match=message):
        in_time(saved(text))


def test_other_tables_with_site_numbers_are_read_as_they_stand(saved):
    own = "site_no,date,flow\n1,2011-09-01,5\n1,2011-09-02,6\n"
    assert in_time(saved(own)).values.tolist() == [5, 6]
    marks = "site_no,peak_dt,gage_ht,x,y,depth\n1,2011-09-01,9,500050,4500050,1.5\n"
    assert on_map(saved(marks)).values.tolist() == [1.5]


def test_a_gauge_is_no_map(saved):
    with pytest.raises(InputError, match="cannot be used as a series"):
        on_map(saved(RDB))


@pytest.mark.parametrize("units", ["cm/s", "cm s-1", "CM/S", "cm per second"])
def test_a_speed_is_no_flow(units):
    assert known_unit(units) is None
    assert factor(unit_in(f"velocity ({units})"), "m/s", "") == pytest.approx(0.01)
    with pytest.raises(InputError, match="cannot be converted"):
        factor(units, "m3/s", "")
    assert unit_in("flow_cms") == "m3/s"


@pytest.mark.filterwarnings("ignore:.*the first is read")
@pytest.mark.parametrize(
    ("name", "start", "values"),
    [
        ("nwis_daily.rdb", "2012-09-01", [191 * CFS, 213 * CFS]),
        ("nwis_daily.json", "2020-02-14", [466 * CFS, 362 * CFS]),
        ("nwis_instant.json", "2019-02-14T05:00", [974 * CFS, 974 * CFS, 966 * CFS]),
        ("nwis_peaks.rdb", "2000-03-22", [3640 * CFS]),
        ("grdc_layout.txt", "2011-09-01", [12.5, 14, np.nan, 31.25, 22]),
        ("nrfa_layout.csv", "2011-09-01", [12.5, 14, np.nan, 31.25, 22]),
    ],
)
def test_reference_gauges(data, name, start, values):
    flow = in_time(data / "agencies" / name)
    assert flow.support.times[0] == np.datetime64(start)
    np.testing.assert_allclose(flow.values[: len(values)], values)
