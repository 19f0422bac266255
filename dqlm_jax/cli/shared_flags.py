"""The flags of every command that reads a file, declared once."""

import inspect
from collections.abc import Callable, Mapping
from typing import Annotated, TypeVar

from typer import Option

Command = TypeVar("Command", bound=Callable[..., None])
Text = str | None

READING: dict[str, object] = {
    "encoding": Annotated[Text, Option(help="Such as cp1250.")],
    "separator": Annotated[Text, Option(help="One character, 'tab' or 'space'.")],
    "sheet": Annotated[Text, Option(help="The sheet of a workbook; by default the first with a table.")],
    "header_row": Annotated[int | None, Option(help="The line that has the names, counted from 1; 0 for none.")],
    "layout": Annotated[Text, Option(help="across if months, hours or dates are columns; down to keep them so.")],
    "decimal": Annotated[Text, Option(help="The decimal mark: . or ,")],
    "na_values": Annotated[list[str] | None, Option(help="A mark of missing values, as in --na-values=-9999.")],
    "censored": Annotated[Text, Option(help="What <0.5 stands for: half, limit, zero or missing.")],
    "trace": Annotated[float | None, Option(help="The amount of a trace, T; 0 by default.")],
    "keep_flags": Annotated[bool | None, Option("--keep-flags", help="Do not take words such as Ice as missing.")],
    "time_format": Annotated[Text, Option(help="number, excel, unix, 'hours since 1900-01-01', or as %d.%m.%Y.")],
    "dayfirst": Annotated[bool | None, Option("--dayfirst/--monthfirst", help="How to read 03/04/2020.")],
    "century": Annotated[int | None, Option(help="That of the earliest two-digit year, such as 1900.")],
    "year_named_for": Annotated[Text, Option(help="start or end, for years that do not begin in January.")],
    "language": Annotated[Text, Option(help="That of the months' names, such as hr.")],
    "weeks": Annotated[Text, Option(help="iso, or epi for weeks that begin on Sunday.")],
    "calendar": Annotated[Text, Option(help="A CF calendar, such as 360_day.")],
    "timezone": Annotated[Text, Option(help="The zone of times that have no offset, such as Europe/London.")],
    "exact_times": Annotated[bool | None, Option("--exact-times", help="Leave a logger's jitter in the times.")],
}
STEPS: dict[str, object] = {
    "resample": Annotated[Text, Option(help="Put the rows in periods, such as 15min, h, D, W or MS.")],
    "aggregate": Annotated[Text, Option(help="sum, mean, median, min, max, first, last or count.")],
    "empty": Annotated[Text, Option(help="What a period with no rows sums to: zero or missing.")],
    "equal_steps": Annotated[
        bool | None, Option("--equal-steps", help="Treat rows as equal steps, whatever their times.")
    ],
}
RELATIONS: dict[str, object] = {
    "own": Annotated[Text, Option(help="The model of what each series has of its own; by default an offset.")],
    "groups": Annotated[Text, Option(help="A column of a long table, or a file of series and their groups.")],
    "group_model": Annotated[Text, Option(help="The model of what each group has; by default an offset.")],
    "coordinates": Annotated[Text, Option(help="Columns of a long table, as east,north; or a file of sites.")],
    "field": Annotated[Text, Option(help="The model of what varies over space; by default a level.")],
    "rank": Annotated[int | None, Option(help="The number of basis functions.")],
    "length_scale": Annotated[float | None, Option(help="Of the field's correlation. Estimated if left out.")],
    "transition": Annotated[bool | None, Option("--transition", help="Let the field fade, drift and spread.")],
}


def taking(*groups: Mapping[str, object]) -> Callable[[Command], Command]:
    """Show Typer these flags in place of a command's `**shared`, which then receives them."""

    def declared(command: Command) -> Command:
        flags = {name: kind for group in groups for name, kind in group.items()}
        *own, rest = inspect.signature(command).parameters.values()
        more = [inspect.Parameter(name, rest.KEYWORD_ONLY, default=None, annotation=flags[name]) for name in flags]
        vars(command)["__signature__"] = inspect.Signature([*own, *more])
        command.__annotations__ = command.__annotations__ | flags
        return command

    return declared
