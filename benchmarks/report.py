"""The table, the JSON and the plots."""

from __future__ import annotations

import json
import os
import platform
from importlib.metadata import version
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

Row = dict[str, Any]
HEADER = (
    "| Work | Scheme | Against | Our ms | Ratio (quartiles) | Ratio of first calls | Target "
    "| ns per node and step | Difference | Peak MB | Compile s | Of bandwidth |\n"
    + "|---" * 12
    + "|"
)


def machine() -> str:
    packages = ", ".join(f"{name} {version(name)}" for name in ("numpy", "scipy", "numba"))
    return (
        f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}, "
        f"{packages}"
    )


def line(row: Row) -> str:
    missed = ", missed" * (row["ratio"] < (row["target"] or 0))
    cells = [
        row["name"],
        row["scheme"],
        row["against"],
        f"{1000 * row['seconds']:.4g}",
        "{:.3g}× ({:.3g}-{:.3g})".format(row["ratio"], *row["quartiles"])
        if row["turns"] > 1
        else f"{row['ratio']:.3g}× (one turn)",
        f"{row['first_ratio']:.3g}×",
        f"{row['target']}×{missed}" if row["target"] else "",
        f"{row['ns']:.3g} against {row['baseline_ns']:.3g}" if "ns" in row else "",
        f"{row['difference']:.0e}",
        f"{row['peak_megabytes']:.1f}",
        f"{row['compile_seconds']:.2f}",
        f"{row['share_of_bandwidth']:.0%}" if "share_of_bandwidth" in row else "",
    ]
    return f"| {' | '.join(cells)} |"


def write(
    folder: Path, rows: list[Row], figures: list[tuple[str, str, str]], skipped: list[str]
) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    others = [
        "| What | Figure | Target |",
        "|---|---|---|",
        *(f"| {' | '.join(each)} |" for each in figures),
    ]
    text = [machine(), "", HEADER, *map(line, rows), "", *others, "", *skipped]
    (folder / "table.md").write_text("\n".join(text) + "\n", encoding="utf-8")
    content = {"machine": machine(), "rows": rows, "figures": figures, "skipped": skipped}
    (folder / "results.json").write_text(json.dumps(content, indent=2), encoding="utf-8")
    _bars(folder / "ratios.png", rows, "ratio", "times as fast as the baseline", "log")
    _bars(
        folder / "bandwidth.png",
        rows,
        "share_of_bandwidth",
        "bytes a second, as a share of NumPy's streaming rate",
        "linear",
    )
    for row in rows:
        if "errors" in row:
            _error_against_time(folder / "error-against-time.png", row)


def _bars(path: Path, rows: list[Row], key: str, label: str, scale: str) -> None:
    if not (rows := [row for row in rows if key in row][::-1]):
        return
    ax = Figure((9, 1.2 + 0.27 * len(rows)), layout="constrained").subplots()
    names = [row["name"] + f" / {row['against']}" * (key == "ratio") for row in rows]
    ax.bar_label(
        ax.barh(names, [row[key] for row in rows], color="#0072B2"),
        fmt=lambda value: f"{value:,.{0 if value > 99 else 2}f}",
        padding=2,
    )
    ax.axvline(1, color="black", linewidth=0.8)
    ax.set(xlabel=label, xscale=scale, ylim=(-0.6, len(rows) - 0.4))
    ax.margins(x=0.12)
    ax.figure.savefig(path, dpi=110)


def _error_against_time(path: Path, row: Row) -> None:
    ax = Figure((6.5, 4), layout="constrained").subplots()
    for (label, points), colour in zip(row["errors"].items(), ("#0072B2", "#D55E00"), strict=True):
        _, seconds, errors = zip(*points, strict=True)
        ax.loglog(seconds, errors, "o-", color=colour, label=label)
    ax.axhline(1e-3, color="0.5", linestyle=":")
    ax.set(xlabel="seconds", ylabel="error from the step, as a share of the peak", title="mallorca")
    ax.legend(frameon=False)
    ax.figure.savefig(path, dpi=110)
