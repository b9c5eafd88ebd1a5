"""The CF conventions against netCDF4, GeoTIFF against rasterio, and several arrays as one."""

import shutil
import warnings

import fsspec
import numpy as np
import pytest
import rasterio
import xarray as xr
from rasterio.enums import ColorInterp

from pkm_dask.errors import InputError
from pkm_dask.readers.changes import fingerprint
from tests.readers.samples import gzipped, write_raster

with warnings.catch_warnings():
    warnings.filterwarnings("ignore", "numpy.ndarray size changed")
    import netCDF4

BANDS = np.random.default_rng(0).integers(1, 200, (3, 5, 4)).astype("u2")
RULES = {
    "default fill": {},
    "packed": {"scale_factor": 0.5, "add_offset": 3.0},
    "own fill": {"_FillValue": 7},
    "missing values": {"missing_value": [5, 6]},
    "range": {"valid_range": [4, 9]},
    "range of packed values": {"valid_range": [4, 9], "scale_factor": 100.0},
    "least": {"valid_min": 4},
    "most": {"valid_max": 9},
    "range over least": {"valid_range": [4, 9], "valid_min": 6},
    "range in other units": {"valid_range": np.array([4.1, 9.1])},
    "unsigned": {"_Unsigned": "true", "valid_min": 2},
    "unsigned with a fill": {"_Unsigned": "true", "_FillValue": 7},
    "never filled": {"_FillValue": False},
}


def as_rows(bands):
    return np.ma.filled(np.ma.asarray(bands).astype(float), np.nan).reshape(len(bands), -1).T


@pytest.mark.filterwarnings("ignore:WARNING. valid_range not used")
@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize(
    ("form", "types"), [("NETCDF3_CLASSIC", "i1 i2 i4 f4 f8"), ("NETCDF4", "i1 u1 i2 u2 u4 i8 u8 f4")]
)
def test_masking_is_that_of_netcdf4(read, tmp_path, form, types, rule):
    with netCDF4.Dataset(path := tmp_path / "cube.nc", "w", format=form) as file:
        for dim, size in zip(("band", "y", "x"), (2, 3, 2), strict=True):
            file.createDimension(dim, size)
        for dtype in types.split():
            attributes = dict(RULES[rule])
            variable = file.createVariable(
                dtype, dtype, ("band", "y", "x"), fill_value=attributes.pop("_FillValue", None)
            )
            variable.set_auto_maskandscale(False)
            variable[:] = np.array([*range(1, 12), netCDF4.default_fillvals[dtype]], dtype).reshape(2, 3, 2)
            variable.setncatts(
                {
                    key: np.array(value, dtype) if isinstance(value, int | list) else value
                    for key, value in attributes.items()
                }
            )
    with netCDF4.Dataset(path) as file:
        for name, variable in file.variables.items():
            theirs = as_rows(variable[:])
            np.testing.assert_allclose(read(path, var=name).whole("features"), theirs, 1e-7, err_msg=name)


def test_plain_hdf5_has_no_default_fill(read, tmp_path):
    import h5py

    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["X"] = np.array([[-32767, 1], [2, 3]], "i2")
    assert read(tmp_path / "a.h5").rows == [[-32767, 1], [2, 3]]


@pytest.fixture
def ocean(tmp_path):
    rng = np.random.default_rng(0)
    data = xr.Dataset(
        {
            "temp": (("depth", "lat", "lon"), rng.normal(size=(2, 5, 4)), {"ancillary_variables": "flag"}),
            "salt": (("lon", "depth", "lat"), rng.normal(size=(4, 2, 5)).round(1)),
            "ice": (("lat", "lon"), rng.normal(size=(5, 4))),
            "flag": (("depth", "lat", "lon"), np.ones((2, 5, 4))),
        },
        {"depth": [10, 20], "lat": np.arange(5.0), "lon": np.arange(4.0)},
    )
    data["salt"][0, 0, 0] = np.nan
    packing = {"salt": {"dtype": "i2", "scale_factor": 0.1, "_FillValue": -99}}
    data.to_netcdf(tmp_path / "ocean.nc", engine="h5netcdf", encoding=packing)
    return tmp_path / "ocean.nc", xr.load_dataset(tmp_path / "ocean.nc", engine="h5netcdf")


def test_several_variables_are_the_features(read, ocean):
    path, data = ocean
    found = read(path, var=("temp", "salt", "ice"), feature_dim="depth")
    parts = [data[name].transpose("depth", "lat", "lon").values for name in ("temp", "salt")]
    np.testing.assert_array_equal(
        found.whole("features"), as_rows(np.vstack([*parts, data.ice.values[None]]))
    )
    assert found.names == ["temp[10]", "temp[20]", "salt[10]", "salt[20]", "ice"]
    assert (found.dataset.grid.dims, list(found.dataset.grid.coords)) == (("lat", "lon"), ["lat", "lon"])

    found = read(path, var="temp,ice")
    np.testing.assert_array_equal(
        found.whole("features"), as_rows(data[["temp", "ice"]].to_dataarray().values)
    )
    assert found.dataset.grid.shape == (2, 5, 4)


def test_two_dimensions_are_the_features(read, ocean, tmp_path):
    path, data = ocean
    found = read(path, var="temp", feature_dim=("lat", "lon"))
    assert found.rows == data.temp.stack(cell=("lat", "lon")).values.tolist()
    assert (found.names[1], found.whole("ids").tolist()) == ("temp[0,1]", [10, 20])
    np.save(tmp_path / "faces.npy", BANDS)
    assert read(tmp_path / "faces.npy", feature_dim="1,2").rows == BANDS.reshape(3, -1).tolist()


def test_a_single_band(read, ocean):
    path, data = ocean
    assert "--feature-dim none" in read(path, var="ice").warnings
    found = read(path, var="ice", feature_dim="none")
    assert (found.rows, found.dataset.grid.shape) == (data.ice.values.reshape(-1, 1).tolist(), (5, 4))


def test_an_ancillary_variable_is_not_the_data(read, ocean, tmp_path):
    ocean[1][["temp", "flag"]].to_netcdf(tmp_path / "two.nc", engine="h5netcdf")
    assert read(tmp_path / "two.nc", feature_dim="depth").rows == as_rows(ocean[1].temp.values).tolist()


def test_matrices_stand_side_by_side_if_their_rows_agree(read, tmp_path):
    np.savez(tmp_path / "a.npz", a=np.eye(3), b=np.ones((3, 2)), c=np.arange(3), d=np.ones((4, 2)))
    assert (
        read(tmp_path / "a.npz", var=("a", "b", "c")).rows == np.c_[np.eye(3), np.ones((3, 2)), 0:3].tolist()
    )
    with pytest.raises(InputError, match="does not have the rows of"):
        read(tmp_path / "a.npz", var=("a", "d"))


@pytest.mark.parametrize("n_bands", [1, 3])
@pytest.mark.parametrize("marking", ["none", "nodata", "nan", "mask", "scaled"])
def test_geotiff(read, tmp_path, n_bands, marking):
    bands = BANDS[:n_bands].astype("f4" if marking == "nan" else "u2")
    nodata = {"nodata": 0, "scaled": 0, "nan": np.nan}.get(marking)
    bands[0, 1] = nodata or 0
    with rasterio.open(
        path := write_raster(tmp_path / "a.tif", bands, nodata=nodata, compress="lzw"), "r+"
    ) as raster:
        if marking == "mask":
            raster.write_mask(bands[0] > 50)
        elif marking == "scaled":
            raster.scales, raster.offsets = (0.5, 2, 3)[:n_bands], (1,) * n_bands
    with rasterio.open(path) as raster:
        theirs = as_rows(raster.read(masked=True)) * raster.scales + raster.offsets
        corner = raster.xy(0, 0)
    found = read(path)
    np.testing.assert_array_equal(found.whole("features"), theirs)
    assert np.isnan(theirs).any() == (marking != "none")
    assert tuple(found.dataset.grid.coords[dim].values[0] for dim in "xy") == corner


def test_an_alpha_band_masks_and_descriptions_name(read, tmp_path):
    bands = np.vstack([BANDS, 255 * (BANDS[:1] > 50)]).astype("u1")
    with rasterio.open(
        path := write_raster(tmp_path / "a.tif", bands, photometric="rgb", alpha="yes"), "r+"
    ) as raster:
        raster.descriptions = ("red", "green", "blue", "alpha")
    found = read(path)
    np.testing.assert_array_equal(found.whole("features"), as_rows(np.where(bands[3] > 0, BANDS, np.nan)))
    assert found.names == ["red", "green", "blue"]


def test_a_virtual_raster_is_not_followed(read, tmp_path):
    write_raster(tmp_path / "other.tif", BANDS)
    source = f"<SimpleSource><SourceFilename>{tmp_path}/other.tif</SourceFilename></SimpleSource>"
    band = f'<VRTRasterBand band="1">{source}</VRTRasterBand>'
    (tmp_path / "a.tif").write_text(f'<VRTDataset rasterXSize="4" rasterYSize="5">{band}</VRTDataset>')
    with pytest.raises(InputError, match="as GeoTIFF"):
        read(tmp_path / "a.tif")


@pytest.mark.parametrize(("dtype", "n_bands", "nodata"), [("u2", 2, None), ("f4", 3, None), ("u1", 3, 7)])
def test_any_alpha_band_masks(read, tmp_path, dtype, n_bands, nodata):
    bands = np.vstack([BANDS[:n_bands], 255 * (BANDS[:1] > 50)]).astype(dtype)
    bands[0, 4] = 7
    path = write_raster(tmp_path / "a.tif", bands, nodata=nodata, photometric="minisblack")
    with rasterio.open(path, "r+") as raster:
        raster.colorinterp = [*raster.colorinterp[:-1], ColorInterp.alpha]
    theirs = np.where((bands[-1] > 0) & (bands[:-1] != nodata), bands[:-1], np.nan)
    np.testing.assert_array_equal(read(path).whole("features"), as_rows(theirs))


def test_nodata_has_the_tolerance_of_gdal(read, tmp_path):
    bands = BANDS.astype("f4")
    bands[1, 2] = np.nextafter(np.float32(-9999), 0)
    with rasterio.open(path := write_raster(tmp_path / "a.tif", bands, nodata=-9999)) as raster:
        theirs = as_rows(raster.read(masked=True))
    assert np.isnan(theirs).sum() == 4
    np.testing.assert_array_equal(read(path).whole("features"), theirs)


def write_side_file(path, kind):
    if kind == "mask":
        with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=False), rasterio.open(path, "r+") as raster:
            raster.write_mask(BANDS[0] > 50)
    elif kind == "band masks":
        write_raster(f"{path}.msk", 255 * (BANDS > 50).astype("u1"))
        with rasterio.open(f"{path}.msk", "r+") as masks:
            masks.update_tags(**{f"INTERNAL_MASK_FLAGS_{band}": 0 for band in masks.indexes})
    else:
        band = f'<PAMRasterBand band="2"><NoDataValue>{BANDS[1, 0, 0]}</NoDataValue></PAMRasterBand>'
        path.with_suffix(".tif.aux.xml").write_text(f"<PAMDataset>{band}</PAMDataset>")


@pytest.mark.parametrize("kind", ["mask", "band masks", "nodata"])
def test_side_files_count_by_every_way_in(read, tmp_path, served, kind):
    (folder := tmp_path / "scene").mkdir()
    before = fingerprint(str(path := write_raster(folder / "a.tif", BANDS)))
    write_side_file(path, kind)
    assert fingerprint(str(path)) != before
    with rasterio.open(path) as raster:
        theirs = as_rows(raster.read(masked=True))
    assert np.isnan(theirs).any()
    fsspec.filesystem("memory").put(str(folder), f"{tmp_path}/remote", recursive=True)
    remote, web = f"memory:/{tmp_path}/remote", f"{served}/scene/a.tif"
    archive = shutil.make_archive(folder, "zip", tmp_path, "scene")
    for source in (path, folder, folder / "*", archive, remote, web, f"{web}?v=1", f"{served}/scene.zip"):
        np.testing.assert_array_equal(read(source).whole("features"), theirs, str(source))
    np.testing.assert_array_equal(read(gzipped(path)).whole("features"), theirs)


def test_a_palette_draws_a_warning(read, tmp_path):
    path = write_raster(tmp_path / "a.tif", BANDS[:1].astype("u1"))
    assert read(path).warnings == ""
    with rasterio.open(path, "r+") as raster:
        raster.write_colormap(1, {1: (255, 0, 0, 255)})
    assert "categories" in read(path).warnings
