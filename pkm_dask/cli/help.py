"""The help of a subcommand: its flags by purpose, and an example."""

from collections import defaultdict
from dataclasses import fields
from typing import Any

from typer.core import TyperCommand, TyperGroup

from pkm_dask.errors import InputError
from pkm_dask.readers.options import ReadOptions

_LAST_GROUP = "Other options"


def _term(parameter: Any) -> str:
    if parameter.param_type_name == "argument":
        return parameter.metavar
    names = ", ".join([*sorted(parameter.opts, key=len), *parameter.secondary_opts])
    return names if parameter.is_flag else f"{names} {parameter.metavar}"


def _explanation(parameter: Any) -> str:
    text, default = parameter.help or "", parameter.default
    if not parameter.required and isinstance(default, str | int | float) and not isinstance(default, bool):
        text += f" Default: {default if isinstance(default, str) else format(default, 'g')}."
    return text


class Command(TyperCommand):
    """Its epilog is a list of examples."""

    def parse_args(self, ctx: Any, args: list[str]) -> Any:
        self._refuse_second_values(ctx, list(args))
        return super().parse_args(ctx, args)

    def _refuse_second_values(self, ctx: Any, args: list[str]) -> None:
        """Of a reading flag that takes one value, the parser would silently keep the last."""
        reading = {field.name for field in fields(ReadOptions)}
        single = [flag for flag in self.params if flag.name in reading and not flag.multiple]
        for flag in single:
            flag.multiple = True
        try:
            given = self.make_parser(ctx).parse_args(args)[0]
        finally:
            for flag in single:
                flag.multiple = False
        for flag in single:
            if isinstance(values := given.get(flag.name or ""), list) and len(set(values)) > 1:
                raise InputError(f"{flag.opts[0]} is given twice, with different values. Keep one.")

    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        needed = [parameter for parameter in self.params if parameter.required]
        return [*(_term(parameter).replace(", --output", "") for parameter in needed), "[OPTIONS]"]

    def format_help(self, ctx: Any, formatter: Any) -> None:
        self.format_usage(ctx, formatter)
        self.format_help_text(ctx, formatter)
        groups = defaultdict(list)
        for parameter in self.get_params(ctx):
            panel = getattr(parameter, "rich_help_panel", None)
            group = "Required" if parameter.required else panel if isinstance(panel, str) else _LAST_GROUP
            groups[group].append((_term(parameter), _explanation(parameter)))
        for group in sorted(groups, key=lambda group: (group != "Required", group == _LAST_GROUP)):
            with formatter.section(group):
                formatter.write_dl(groups[group], col_max=26)
        with formatter.section("Examples"):
            formatter.write("".join(f"  {line}\n" for line in (self.epilog or "").splitlines()))


class Group(TyperGroup):
    def format_help(self, ctx: Any, formatter: Any) -> None:
        self.format_usage(ctx, formatter)
        self.format_help_text(ctx, formatter)
        with formatter.section("Commands"):
            formatter.write_dl([(name, command.help or "") for name, command in self.commands.items()])
        with formatter.section("Options"):
            formatter.write_dl(
                [(_term(parameter), _explanation(parameter)) for parameter in self.get_params(ctx)]
            )
        formatter.write("\n`pkm COMMAND --help` lists a command's flags, with examples.\n")
