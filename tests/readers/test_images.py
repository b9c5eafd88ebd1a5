"""Folders and archives of images, against Pillow's own reading."""

import shutil
import sys

import numpy as np
import pytest
import rasterio
from PIL import Image

from pkm_dask.errors import InputError
from tests.readers.samples import image_bytes, write_archive, write_images, write_raster
from tests.support import public_set

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
RNG = np.random.default_rng(0)
GREY, COLOUR = RNG.integers(0, 256, (4, 6), "u1"), RNG.integers(0, 256, (4, 6, 3), "u1")


@pytest.mark.parametrize(
    ("suffix", "pixels"),
    [
        *((suffix, GREY) for suffix in ("pgm", "png", "bmp", "tif", "JPG")),
        *((suffix, COLOUR) for suffix in ("ppm", "png", "jpeg", "webp")),
        *((suffix, 257 * GREY.astype("u2")) for suffix in ("pgm", "png", "tif")),
        ("png", np.dstack([COLOUR, GREY])),
        ("png", GREY > 99),
    ],
)
def test_the_folder_is_the_label_and_the_path_the_id(read, tmp_path, suffix, pixels):
    paths = [f"{name}.{suffix}" for name in ("s2/9", "s2/10", "s10/1")]
    folder = write_images(tmp_path / "faces", {path: np.roll(pixels, at) for at, path in enumerate(paths)})
    theirs = [
        np.asarray(Image.open(folder / path)).ravel() * (255 if pixels.dtype == bool else 1) for path in paths
    ]
    members = {path: (folder / path).read_bytes() for path in sorted(paths)} | {"__MACOSX/._1.png": b"x"}
    for source in (
        folder,
        folder / f"*/*.{suffix}",
        *(write_archive(tmp_path / name, members) for name in ("a.zip", "a.tar.gz")),
    ):
        found = read(source)
        assert found.rows == np.array(theirs).tolist()
        assert (found.labels, found.whole("ids").tolist()) == (["s2", "s2", "s10"], paths)
        assert (found.dataset.image_shape, found.dataset.dtype) == (pixels.shape, "float32")


def test_the_label_is_the_deepest_folder_that_differs(read, tmp_path):
    write_images(
        tmp_path,
        {f"{part}/{kind}/images/1.png": GREY for part in ("train", "val") for kind in ("cat", "dog")},
    )
    assert read(tmp_path).labels == ["cat", "dog", "cat", "dog"]
    assert read(tmp_path, drop=("folder",)).dataset.classes is None


def test_sizes_that_differ_need_resizing(read, tmp_path):
    write_images(tmp_path, {"1.png": GREY, "2.png": GREY.T.copy()})
    with pytest.raises(InputError, match=r"2\.png is 6x4, but .*1\.png is 4x6.*--resize 4x6"):
        read(tmp_path)
    theirs = [np.ravel(Image.open(tmp_path / f"{number}.png").resize((3, 2))).tolist() for number in (1, 2)]
    assert read(tmp_path, resize="2x3").rows == theirs
    with pytest.raises(InputError, match="write it like 32x32"):
        read(tmp_path, resize="32")


def test_channels_change_unasked_only_if_nothing_is_lost(read, tmp_path):
    assert (
        read(write_images(tmp_path / "a", {"1.png": COLOUR, "2.png": GREY})).rows[1]
        == GREY.repeat(3).tolist()
    )
    folder = write_images(tmp_path / "b", {"1.png": GREY, "2.png": COLOUR})
    with pytest.raises(InputError, match="--resize 4x6x1"):
        read(folder)
    assert read(folder, resize="4x6x1").rows[1] == np.ravel(Image.fromarray(COLOUR).convert("L")).tolist()
    with pytest.raises(InputError, match="one depth"):
        read(write_images(tmp_path / "c", {"1.png": GREY, "2.png": GREY.astype("u2")}))


def test_a_bad_image_is_named(read, tmp_path):
    write_images(tmp_path, {"1.pgm": GREY, "2.pgm": GREY})
    content = (tmp_path / "2.pgm").read_bytes()
    for damaged in (content[:-5], b"", b"%!PS-Adobe-3.0 EPSF-3.0\n"):
        (tmp_path / "2.pgm").write_bytes(damaged)
        with pytest.raises(InputError, match=r"2\.pgm"):
            read(tmp_path)
    Image.fromarray(GREY).save(
        tmp_path / "2.pgm", "TIFF", save_all=True, append_images=[Image.fromarray(GREY)]
    )
    with pytest.raises(InputError, match="several frames"):
        read(tmp_path)


@pytest.mark.parametrize("pack", [str, lambda folder: shutil.make_archive(folder, "zip", folder)])
def test_notes_beside_images_and_plots_beside_a_table(read, tmp_path, pack):
    faces = write_images(tmp_path / "faces", {"a/1.pgm": GREY, "a/2.pgm": GREY})
    (faces / "a/P00.info").write_text("1.pgm\n")
    assert "1 other file passed over" in read(faces).summary
    assert read(pack(faces)).rows == [GREY.ravel().tolist()] * 2
    plots = write_images(tmp_path / "plots", {"1.png": GREY, "2.png": GREY})
    (plots / "table.csv").write_text("a,b\n1,2\n")
    plots = pack(plots)
    assert (read(plots).rows, "--format images" in read(plots).warnings) == ([[1, 2]], True)
    assert read(plots, format="images").rows == read(plots, resize="4x6").rows == [GREY.ravel().tolist()] * 2


@pytest.mark.parametrize("pattern", ["", "/*"])
def test_a_folder_with_the_name_of_an_image_is_a_folder(read, tmp_path, pattern):
    for name in ("run.png", "run.tif"):
        (tmp_path / name).mkdir()
    (tmp_path / "run.tif/table.csv").write_text("a,b\n1,2\n")
    found = read(f"{tmp_path}{pattern}")
    assert (found.rows, found.warnings) == ([[1, 2]], "")


def test_packed_rasters_are_not_taken_for_photographs(read, tmp_path):
    raster = write_raster(tmp_path / "a.tif", GREY[None]).read_bytes()
    path = write_archive(tmp_path / "a.zip", {"x/a/B1.tif": raster, "x/b/B1.tif": raster})
    with pytest.raises(InputError, match="is a raster"):
        read(path)
    assert read(path, format="images").dataset.n_rows == 2
    assert read(path, var="b/B1.tif").rows == GREY.reshape(-1, 1).tolist()


@pytest.mark.parametrize("name", ["a.zip", "a.tar"])
def test_no_member_is_written_anywhere(read, tmp_path, name):
    (folder := tmp_path / "inner").mkdir()
    members = {"../escaped.png": image_bytes(GREY), f"{tmp_path}/absolute.png": image_bytes(GREY)}
    found = read(write_archive(folder / name, members), store=folder / "out.zarr")
    assert (found.dataset.n_rows, list(tmp_path.parent.rglob("escaped.png"))) == (2, [])
    assert list(tmp_path.iterdir()) == [folder]


def test_a_tar_that_ends_between_members_is_refused(read, tmp_path):
    path = write_archive(tmp_path / "a.tar", {f"{number}.png": image_bytes(GREY) for number in range(3)})
    path.write_bytes(path.read_bytes()[:2048])
    with pytest.raises(InputError, match="cut short"):
        read(path)


@pytest.mark.slow
def test_yale_b_goes_from_folders_to_faces_in_two_commands(run, shared_data, tmp_path):
    X, people = public_set(shared_data, "yaleb_ext_32x32")
    faces = X.reshape(-1, 32, 32).transpose(0, 2, 1).astype("u1")
    write_images(tmp_path / "yale", {f"B{people[at]}/{at}.pgm": face for at, face in enumerate(faces)})
    summary = run("fit", "yale", "-k", 38, "--metric", "cosine", "--pca", 100, "--whiten", "-o", "out.zarr")
    run("report", "out.zarr", "-o", "report.html")
    page = (tmp_path / "report.html").read_text()
    assert summary["metrics"]["nmi"] > 0.5
    assert "Each centre as an image" in page
    assert f"{summary['metrics']['nmi']:.2f}"[:3] in page.partition("NMI")[2]


def deep(dtype, channels):
    """Every byte of a sample varies."""
    values = np.random.default_rng(1).integers(1, 100, (4, 6, channels * np.dtype(dtype).itemsize), "u1")
    return values.view(dtype) - (np.dtype(dtype).kind == "i") * values.view(dtype).max()


def write_deep(path, pixels, driver="GTiff", **options):
    path.parent.mkdir(exist_ok=True)
    shape = *pixels.shape[1::-1], pixels.shape[2]
    with rasterio.open(path, "w", driver, *shape, dtype=pixels.dtype, **options) as image:
        image.write(np.moveaxis(pixels, 2, 0))


@pytest.mark.parametrize(
    ("dtype", "channels", "options"),
    [
        *(("u2", channels, {"driver": "PNG"}) for channels in (2, 3, 4)),
        ("u2", 3, {"photometric": "rgb"}),
        ("u1", 4, {"photometric": "rgb", "alpha": "unspecified"}),
        ("u1", 4, {"photometric": "rgb", "alpha": "premultiplied"}),
        ("u1", 4, {"photometric": "cmyk"}),
        ("u1", 6, {}),
        ("u2", 1, {"bigtiff": "yes", "endianness": "big"}),
        *((dtype, 1, {}) for dtype in ("i1", "i2", "u4", "i4", "f8")),
        *((dtype, 1, {"endianness": "big", "compress": "lzw"}) for dtype in ("u2", "i2", "f4")),
    ],
)
def test_the_stored_samples_are_the_row(read, tmp_path, dtype, channels, options):
    pixels, suffix = deep(dtype, channels), "png" if "driver" in options else "tif"
    for number in (1, 2):
        write_deep(tmp_path / f"{number}.{suffix}", pixels, **options)
    assert read(tmp_path).rows == [pixels.ravel().tolist()] * 2


@pytest.mark.parametrize("most", [15, 1023, 65535])
@pytest.mark.parametrize("mark", ["P2", "P3", "P5", "P6"])
def test_netpbm_samples_are_not_stretched(read_text, mark, most):
    values = RNG.integers(0, most + 1, 72 if mark in ("P3", "P6") else 24)
    stored = values.astype(">u2" if most > 255 else "u1").tobytes()
    body = " ".join(map(str, values)).encode() if mark < "P4" else stored
    content = f"{mark}\n# note\n6 4\n{most}\n".encode() + body
    assert read_text(content, "a.pnm").rows == [values.tolist()]
    with pytest.raises(InputError, match="cut short"):
        read_text(content[:-20], "a.pnm")


@pytest.mark.parametrize("dtype", ["u2", "i2", "u4", "f8"])
def test_deep_images_are_resized_by_channel_in_either_byte_order(read, tmp_path, dtype):
    offset, channels = 0 if dtype[1] == "2" else 4e9, RNG.integers(2000, 3000, (3, 4, 6))
    pixels = np.moveaxis(channels + offset, 0, 2).astype(dtype)
    write_deep(tmp_path / "1.tif", pixels, endianness="big")
    write_deep(tmp_path / "2.tif", pixels[..., :1], endianness="big")
    write_deep(tmp_path / "3.tif", pixels[..., :1])
    small = np.dstack([Image.fromarray(each.astype("f4")).resize((3, 2)) for each in channels])
    grey = small[..., 0]
    theirs = [small.ravel(), grey.repeat(3), grey.repeat(3)]
    np.testing.assert_allclose(np.array(read(tmp_path, resize="2x3").rows) - offset, theirs, atol=1.5)
    theirs = [np.ravel(small @ [0.299, 0.587, 0.114]), grey.ravel(), grey.ravel()]
    np.testing.assert_allclose(np.array(read(tmp_path, resize="2x3x1").rows) - offset, theirs, atol=2)


def test_deep_images_lose_nothing_unasked(read, tmp_path, monkeypatch):
    write_deep(tmp_path / "1.png", deep("u2", 1), "PNG")
    write_deep(tmp_path / "2.png", deep("u2", 3), "PNG")
    with pytest.raises(InputError, match=r"2\.png has 3 channels.*4x6x3"):
        read(tmp_path)
    assert read(tmp_path, resize="4x6x3").rows[1] == deep("u2", 3).ravel().tolist()
    (tmp_path / "2.png").write_bytes((tmp_path / "2.png").read_bytes()[:-60])
    with pytest.raises(InputError, match="cut short"):
        read(tmp_path, resize="4x6x3")
    monkeypatch.setitem(sys.modules, "rasterio", None)
    with pytest.raises(InputError, match="geo extra"):
        read(tmp_path)
