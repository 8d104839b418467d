import netCDF4
import numpy as np
import pytest
import xarray as xr

from enkfpaper import EnkfError, twin_experiment

VALUES = np.array([[1.0, 24.0], [np.nan, 20.5], [np.nan, np.nan], [-2.25, 17.0]])
DATA = xr.Dataset({"observation": (["time", "sensor"], VALUES)}, {"time": [0, 0.07, 0.2, 0.3]})
PACKED = {"dtype": "int16", "scale_factor": 0.25, "add_offset": 10.0, "_FillValue": -999}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "mine.nc"


def assimilate(path, components=(0, 2)):
    observations = {"file": path, "operator": "components", "components": components}
    return twin_experiment(
        duration=0.4,
        model={"name": "lorenz63", "dt": 0.01},
        observations=observations | {"noise": 1},
        filter={"name": "ekf"},
    )


def test_nan_means_not_observed_and_there_is_no_truth(path):
    DATA.to_netcdf(path)
    result = assimilate(path)
    # With prior and noise variances of 1, the analysis at time 0 is halfway to the data.
    assert result["mean"].values[0] == pytest.approx([(1.509 + 1) / 2, -1.531, (25.46 + 24) / 2])
    assert result["time"].values.tolist() == [0, 0.07, 0.2, 0.3, 0.4]
    np.testing.assert_array_equal(np.isnan(result["innovation"]), np.isnan(VALUES))
    assert np.isfinite(result["spread"]).all()
    assert not {"truth", "rmse"} & set(result.data_vars)


@pytest.mark.parametrize(
    ("data", "options"),
    [
        (DATA.transpose(), {}),
        (DATA.isel(time=[3, 0, 2, 1]), {}),
        (
            DATA.rename(sensor="component").assign_coords(component=[0, 2]).isel(component=[1, 0]),
            {},
        ),
        (DATA, {"encoding": {"observation": {"dtype": "f4"}, "time": {"dtype": "f4"}}}),
        (DATA, {"encoding": {"observation": PACKED}}),
        (DATA, {"encoding": {"observation": {"_FillValue": -9999.0}}}),
        (DATA, {"encoding": {"observation": {"missing_value": 1e20, "_FillValue": None}}}),
        (
            DATA.fillna(netCDF4.default_fillvals["f8"]),
            {"encoding": {"observation": {"_FillValue": None}}},
        ),
        (DATA, {"format": "NETCDF3_CLASSIC"}),
    ],
)
def test_how_the_file_is_stored_makes_no_difference(path, data, options):
    DATA.to_netcdf(path.with_name("plain.nc"))
    data.to_netcdf(path, **options)
    xr.testing.assert_equal(assimilate(path), assimilate(path.with_name("plain.nc")))


def test_columns_follow_the_order_of_the_listed_components(path):
    DATA.to_netcdf(path.with_name("plain.nc"))
    DATA.isel(sensor=[1, 0]).to_netcdf(path)
    xr.testing.assert_equal(assimilate(path, (2, 0)), assimilate(path.with_name("plain.nc")))


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (
            DATA.isel(sensor=[0]),
            "has 1 values at each time, but the operator components observes 2",
        ),
        (
            DATA.assign_coords(time=[0, 0.075, 0.2, 0.3]),
            "time = 0.075 is not a multiple of model.dt",
        ),
        (DATA.assign_coords(time=[0, 0.1, 0.2, 0.5]), "time = 0.5 is outside"),
        (DATA.assign_coords(time=[0, 0.1, 0.1, 0.3]), "time = 0.1 is there twice"),
        (DATA.assign_coords(time=np.arange(4).astype("M8[D]").astype("M8[ns]")), "model's units"),
        (DATA.rename(observation="observations"), "did you mean 'observations'"),
        (DATA.rename(sensor="component").assign_coords(component=[1, 3]), "other components"),
        (DATA.drop_vars("time"), "needs a coordinate"),
        (DATA.fillna(np.inf), "infinity"),
    ],
)
def test_a_file_that_does_not_fit_is_refused_by_name(path, data, words):
    data.to_netcdf(path)
    with pytest.raises(EnkfError, match=rf"mine\.nc: .*{words}"):
        assimilate(path)


@pytest.mark.parametrize("kind", ["NETCDF3_CLASSIC", "NETCDF4"])
def test_a_truncated_file_is_refused(path, kind):
    DATA.to_netcdf(path, format=kind)
    path.write_bytes(path.read_bytes()[:-16])
    with pytest.raises(EnkfError, match=r"mine\.nc: cannot read it"):
        assimilate(path)
