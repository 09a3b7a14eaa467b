"""`spatialsir list`."""

from __future__ import annotations

from spatialsir.cli.console import say, say_rows


def command() -> None:
    """List the bundled scenarios."""
    from spatialsir.scenarios.library import bundled_scenarios, read_table

    groups: dict[str, list[tuple[str, str]]] = {}
    for name, path in bundled_scenarios().items():
        table = read_table(path)
        groups.setdefault(table["group"], []).append((name, table["title"]))
    for group, rows in sorted(
        groups.items(), key=lambda item: (not item[0].startswith("In space"), item[0])
    ):
        say(group)
        say_rows(rows)
        say("")
    say("Run one with: spatialsir run NAME    Copy one with: spatialsir new my.toml --from NAME")
