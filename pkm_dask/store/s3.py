"""What s3fs leaves to its caller on S3, and on the services that imitate it."""

import os
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

from fsspec.asyn import sync

from pkm_dask.store.transient import status_of, transient_cause

KEYS_A_REQUEST = 1000
_VARIABLES = ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_PROFILE")
GIVE_CREDENTIALS = "Set {} and {}, or {}".format(*_VARIABLES)
RIGHTS = {"read": "s3:GetObject and s3:ListBucket", "write": "s3:PutObject", "delete": "s3:DeleteObject"}


def is_s3(filesystem: Any) -> bool:
    return "s3" in filesystem.protocol


def lacks_credentials(open_filesystem: Callable[[], Any], url: str) -> bool:
    """Signing a link finds that out wherever they may come from, and sends nothing to the bucket."""
    filesystem, variables = open_filesystem(), [os.environ.get(name) for name in _VARIABLES]
    if getattr(filesystem, "pkm_unsigned_under", None) not in (None, variables):
        # A notebook has been given credentials since, and s3fs looks only once.
        filesystem.clear_instance_cache()
        filesystem = open_filesystem()
    if not hasattr(filesystem, "pkm_unsigned_under"):
        try:
            filesystem.url(f"{filesystem.split_path(url)[0]}/key")
            filesystem.pkm_unsigned_under = None
        except Exception as error:
            if type(error).__name__ != "NoCredentialsError":
                raise
            filesystem.pkm_unsigned_under = variables
    return filesystem.pkm_unsigned_under is not None


def delete_in_bulk(filesystem: Any, paths: Sequence[str]) -> list[str]:
    """Returns the paths that are left. S3 lists those in an answer of 200, and s3fs's `rm` drops them."""
    bucket = filesystem.split_path(paths[0])[0]
    keys = [{"Key": path.removeprefix(f"{bucket}/")} for path in paths]
    try:
        answer = filesystem.call_s3("delete_objects", Bucket=bucket, Delete={"Objects": keys, "Quiet": True})
    except OSError as error:
        if transient_cause(error):
            raise
        # Older services refuse the checksum that botocore sends with this request.
        return list(paths)
    return [f"{bucket}/{each['Key']}" for each in answer.get("Errors", [])]


def read_tagged(filesystem: Any, url: str) -> tuple[bytes, str]:
    """An object and its ETag, from one answer."""
    bucket, key, _ = filesystem.split_path(url)

    async def fetch() -> tuple[bytes, str]:
        answer = await filesystem._call_s3("get_object", Bucket=bucket, Key=key)
        try:
            return await answer["Body"].read(), answer.get("ETag", "")
        finally:
            answer["Body"].close()

    return sync(filesystem.loop, fetch)


def write_if_unchanged(filesystem: Any, url: str, content: bytes, tag: str) -> bool:
    try:
        filesystem.pipe_file(url, content, IfMatch=tag)
        return True
    except OSError as error:
        if status_of(error) not in (400, 404, 412, 501):
            raise
    with suppress(FileNotFoundError):
        # A service that does not know If-Match refuses it even when it holds.
        if read_tagged(filesystem, url)[1] == tag:
            filesystem.pipe_file(url, content)
            return True
    return False
