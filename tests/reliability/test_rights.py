"""Restricted users and public buckets, under the policies of a real MinIO server."""

import json

import boto3
import numpy as np
import pandas as pd
import pytest
import s3fs
import xarray as xr
import zarr

from pkm_dask import InputError, PKMeans
from pkm_dask.errors import RefusedError
from pkm_dask.store.location import Location
from tests.conftest import S3_SECRET
from tests.pipeline.conftest import Project
from tests.readers.conftest import read  # noqa: F401
from tests.readers.samples import write_raster
from tests.support import blobs, pkm_json, write_table

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::DeprecationWarning")]
X = blobs(60)[0].round(3)
OUT = "s3://bucket/out.zarr"


def policy(*statements, **keys):
    listed = [
        {"Effect": effect, "Action": rights, "Resource": [f"arn:aws:s3:::{each}" for each in places], **keys}
        for effect, rights, *places in statements
    ]
    return json.dumps({"Version": "2012-10-17", "Statement": listed})


@pytest.fixture(scope="module")
def model():
    return PKMeans(3, random_state=0).fit(X)


@pytest.fixture
def deny(minio, minio_server, monkeypatch):
    """Become a user who has every right but one."""

    def deny(right, place):
        rules = policy(("Allow", ["s3:*"], "*"), ("Deny", [right], place))
        keys = {"aws_access_key_id": "dummy-key-id", "aws_secret_access_key": S3_SECRET}
        service = boto3.Session(**keys).client("sts", endpoint_url=minio_server)
        role = service.assume_role(RoleArn="arn:minio:iam:::role/dummy", RoleSessionName="test", Policy=rules)
        names = {"ACCESS_KEY_ID": "AccessKeyId", "SECRET_ACCESS_KEY": "SecretAccessKey"}
        for variable, name in (names | {"SESSION_TOKEN": "SessionToken"}).items():
            monkeypatch.setenv(f"AWS_{variable}", role["Credentials"][name])
        s3fs.S3FileSystem.clear_instance_cache()

    return deny


@pytest.fixture
def log_out(minio, monkeypatch):
    """Lose the credentials, and give everybody these rights."""

    def log_out(*rights):
        if rights:
            rules = policy(("Allow", rights, "bucket", "bucket/*"), Principal={"AWS": ["*"]})
            minio.call_s3("put_bucket_policy", Bucket="bucket", Policy=rules)
        for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"):
            monkeypatch.delenv(name)
        s3fs.S3FileSystem.clear_instance_cache()

    return log_out


@pytest.mark.parametrize("right", ["s3:DeleteObject", "s3:PutObject"])
@pytest.mark.parametrize("place", ["bucket/out.zarr/*", "bucket/out.zarr.pkm-work/*"])
def test_a_right_that_is_lacking_is_named_before_anything_changes(minio, deny, model, right, place):
    model.save(OUT)
    before = minio.cat(minio.find("bucket"))
    deny(right, place)
    for _ in range(2):
        with pytest.raises(RefusedError, match=right):
            model.save(OUT, X)
    assert minio.cat(minio.find("bucket")) == before


def test_a_pipeline_that_may_not_delete_says_so(deny, tmp_path):
    (project := Project(tmp_path)).configure(output="s3://bucket/out")
    deny("s3:DeleteObject", "bucket/*")
    with pytest.raises(RefusedError, match="s3:DeleteObject"):
        project.run()


def test_a_refusal_of_one_key_among_many_is_not_dropped(minio, deny):
    minio.pipe({f"bucket/folder/{name}": b"x" for name in ("a", "b[1]", "kept")})
    deny("s3:DeleteObject", "bucket/folder/kept")
    with pytest.raises(RefusedError, match="s3:DeleteObject"):
        Location.of("s3://bucket/folder").remove()
    assert minio.find("bucket") == ["bucket/folder/kept"]


def test_a_result_is_replaced_in_a_bucket_that_keeps_versions(minio, model):
    minio.call_s3("put_bucket_versioning", Bucket="bucket", VersioningConfiguration={"Status": "Enabled"})
    minio.pipe_file(f"{OUT}/deleted/c/0", b"x")
    Location.of(OUT).remove()
    for _ in range(2):
        model.save(OUT)
    np.testing.assert_array_equal(PKMeans.load(OUT).predict(X), model.labels_)
    assert minio.find("bucket") == minio.find(OUT)


@pytest.fixture
def files(minio, tmp_path):
    """The same rows in several formats. Returns the names of those that are one file."""
    (folder := tmp_path / "files" / "parts").mkdir(parents=True)
    for at in range(2):
        write_table(folder / f"{at}.csv", X[30 * at : 30 * at + 30])
    write_table((folder := folder.parent) / "a.csv", X)
    pd.DataFrame(X).add_prefix("f").to_parquet(folder / "a.parquet")
    np.save(folder / "a.npy", X)
    write_raster(folder / "a.tif", X.T.reshape(4, 6, 10))
    xr.Dataset({"X": (("a", "b"), X)}).to_zarr(folder / "a.zarr", consolidated=False)
    minio.put(f"{folder}/", "bucket/", recursive=True)
    return ["a.csv", "a.parquet", "a.npy", "a.tif"]


def test_a_public_bucket_is_read_but_never_written_without_credentials(minio, files, log_out, model, read):  # noqa: F811
    model.save(OUT, X)
    before = minio.find("bucket")
    log_out("s3:GetObject", "s3:ListBucket", "s3:PutObject", "s3:DeleteObject")
    for name in (*files, "a.zarr", "parts", "parts/*.csv"):
        assert read(f"s3://bucket/{name}").rows == X.tolist(), name
    np.testing.assert_array_equal(PKMeans.load(OUT).labels_, model.labels_)
    with pytest.raises(RefusedError, match="credentials are missing"):
        model.save(OUT)
    with pytest.raises(RefusedError, match="credentials are missing"):
        Location.of("s3://bucket/labels.csv").write_bytes(b"")
    assert minio.find("bucket") == before


def test_a_public_file_is_read_though_its_bucket_cannot_be_listed(files, log_out, model, read):  # noqa: F811
    model.save(OUT)
    log_out("s3:GetObject")
    for name in files:
        assert read(f"s3://bucket/{name}").rows == X.tolist(), name
    np.testing.assert_array_equal(PKMeans.load(OUT).predict(X), model.labels_)


def test_workers_read_a_public_bucket(files, log_out, model, tmp_path):
    model.save(OUT)
    log_out("s3:GetObject", "s3:ListBucket")
    pkm_json("predict", OUT, "s3://bucket/a.zarr", "-o", tmp_path / "out.zarr", "--workers", 1)
    np.testing.assert_array_equal(zarr.open_array(tmp_path / "out.zarr/labels")[:], model.labels_)


def test_a_private_bucket_says_that_credentials_are_missing(files, log_out, model, read, monkeypatch):  # noqa: F811
    model.save(OUT)
    log_out()
    for name in ("a.csv", "a.zarr", "parts", "parts/*.csv"):
        with pytest.raises(InputError, match="Credentials are missing"):
            read(f"s3://bucket/{name}")
    with pytest.raises(PermissionError, match="Credentials are missing"):
        PKMeans.load(OUT)
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", "dummy-key-id")
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", S3_SECRET)
    assert read("s3://bucket/a.zarr").rows == X.tolist()
