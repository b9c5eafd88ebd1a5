"""Reading cluster files and pipeline files, with faults named by their key."""

import difflib
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, TypeVar, get_args

import yaml
from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, ValidationError, ValidationInfo

from pkm_dask.errors import InputError

T = TypeVar("T")
S = TypeVar("S", bound="Section")
FORMAT_VERSION = 1


class Section(BaseModel):
    """A mapping in one of our files. It takes no key that it does not know."""

    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)


def anchored(path: str, folder: str | os.PathLike[str]) -> str:
    """A URL or an absolute path as it is, and any other path counted from `folder`."""
    return path if "://" in path else os.path.abspath(os.path.join(folder, os.path.expanduser(path)))


def _beside_file(path: str, info: ValidationInfo) -> str:
    if not path:
        raise ValueError("is empty. Give a path")
    return anchored(path, info.context["folder"] if info.context else ".")


FilePath = Annotated[str, AfterValidator(_beside_file)]
OneOrMore = Annotated[
    tuple[T, ...], BeforeValidator(lambda value: [value] if isinstance(value, str) else value)
]


class _TextLoader(yaml.BaseLoader):
    """Scalars stay text until the key's type is known. YAML itself reads 2:12 as 132, and no as false."""

    def construct_scalar(self, node: Any) -> Any:
        return None if node.style is None and node.value in ("", "~", "null") else node.value

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        seen = set()
        for key, _ in node.value:
            if str(key.value) in seen:
                raise yaml.MarkedYAMLError(
                    problem=f"{key.value!r} is given twice", problem_mark=key.start_mark
                )
            seen.add(str(key.value))
        return super().construct_mapping(node, deep)


def read_mapping(file: Path) -> dict[str, Any]:
    try:
        content = yaml.load(file.read_bytes(), _TextLoader)
    except OSError as error:
        raise InputError(f"Cannot read {file}: {error.strerror}. Check the path.") from None
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise InputError(
            f"{file}{line} is not valid YAML: {error.problem}. Check the indentation, and quote any value "
            "that starts with * or holds braces."
        ) from None
    except yaml.YAMLError:
        raise InputError(f"{file} is not a text file. Give a YAML file, saved as UTF-8.") from None
    if not isinstance(content, dict):
        raise InputError(f"{file} holds no `key: value` lines. Check that it is the right file.")
    if (version := content.pop("format_version", None)) not in (None, str(FORMAT_VERSION)):
        raise InputError(
            f"{file} has format_version {version}, and this pkm-dask reads {FORMAT_VERSION}. Upgrade it."
        )
    return content


def validated(model: type[S], content: Mapping[str, Any], file: Path) -> S:
    try:
        return model.model_validate(content, context={"folder": file.absolute().parent})
    except ValidationError as error:
        # A misspelt key is also a missing one, and the misspelling is what to mend.
        faults = sorted(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
        raise InputError(f"{file}: {_in_words(model, faults[0])}") from None


def suggestion(word: str, known: Sequence[str]) -> str:
    nearest = difflib.get_close_matches(word, known, n=1)
    return f"Did you mean {nearest[0]!r}?" if nearest else f"Choose from {', '.join(known)}."


def _in_words(model: type[Section], fault: Any) -> str:
    key = ".".join(map(str, fault["loc"]))
    if fault["type"] == "extra_forbidden":
        *parents, name = map(str, fault["loc"])
        keys = list(dict.fromkeys(_keys(model)))
        siblings = [path[-1] for path in keys if list(path[:-1]) == parents]
        elsewhere = [".".join(path) for path in keys if path[-1] == name]
        hint = f"Did you mean {elsewhere[0]!r}?" if elsewhere else suggestion(name, siblings)
        return f"there is no key {key!r}. {hint}"
    if fault["type"] == "missing":
        return f"the key {key!r} is missing. Add it."
    if fault["type"] == "value_error":
        return f"{key + ': ' if key else ''}{str(fault['ctx']['error']).rstrip('.')}."
    wanted = re.sub(r"^\w+ should|, unable to .*| or instance of \w+", "", fault["msg"])
    wanted = wanted.replace("valid dictionary", "section of keys").replace("valid tuple", "list")
    given = "empty" if fault["input"] is None else repr(fault["input"])
    return f"{key} should{wanted}, but it is {given}."


def _keys(annotation: Any) -> Iterator[tuple[str, ...]]:
    """Every key that a section takes, however deep."""
    for argument in get_args(annotation):
        yield from _keys(argument)
    for name, field in getattr(annotation, "model_fields", {}).items():
        yield (name,)
        yield from ((name, *deeper) for deeper in _keys(field.annotation))
