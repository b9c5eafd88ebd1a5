"""Showing a URL without its secrets."""

import re

_CREDENTIALS = re.compile(r"(\w*)://([^/\s:]*:(?!\d+/)[^\s@]*|[^/\s]*)@")
_QUERY = re.compile(r"(://[^\s?]*)\?[^\s'\"]*=[^\s'\"]*")
# In these, a lone name before the @ is a container or a user. Elsewhere it may be a token.
_NAMING_SCHEMES = ("abfs", "abfss", "az", "wasb", "wasbs", "oci", "sftp", "ssh")


def _without_credentials(found: re.Match[str]) -> str:
    return found[0] if found[1] in _NAMING_SCHEMES and ":" not in found[2] else f"{found[1]}://"


def without_secrets(text: str) -> str:
    """Strip the credentials and any signed query from each URL in the text."""
    return _QUERY.sub(r"\1", _CREDENTIALS.sub(_without_credentials, text))
