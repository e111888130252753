"""Rewrites the tables of performance.md, each between `<!-- NAME -->` and `<!-- /NAME -->`."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from .contenders import OURS, PEERS
from .parts import VECTORS
from .runner import Record

Results = dict[str, Any]
Group = dict[str, Record]
_FIGURES = ("Setup s", "Product s", "Peak MiB", "Added MiB", "Error")
_COSTS = ("setup", "product", "added")


def number(value: float) -> str:
    return f"{value:,.0f}" if value >= 99.95 else f"{value:#.3g}"


def ratio(value: float, reference: float) -> str:
    return f"{value / reference:.2f}" if reference > 0 else "-"


def figures(record: Record) -> list[str]:
    sizes = (number(record[key]) for key in ("setup", "product", "peak", "added"))
    return [*sizes, f"{record['error']:.1e}"]


def markdown(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    padded = ([*line, *[""] * (len(header) - len(line))] for line in lines)
    return "\n".join("| " + " | ".join(line) + " |" for line in padded)


def measured(group: Group) -> Group:
    return {label: record for label, record in group.items() if "failure" not in record}


def table(
    groups: dict[str, Group], header: Sequence[str], cells: Callable[[Record, Group], Sequence[str]]
) -> str:
    """A row for each record. `cells` also gets the records of the same workload."""
    rows = []
    for workload, group in groups.items():
        for label, record in group.items():
            failure = record.get("failure", "").replace("|", "/")
            row = [f"not measured: {failure}"] if failure else cells(record, measured(group))
            rows.append([workload, label, *row])
    return markdown(["Workload", "Run", *header], rows)


def machine(results: Results) -> str:
    facts = results["machine"]
    rows = [
        ["Threads", f"{facts['threads']}, with the instruction set {facts['simd']}"],
        ["Memory", f"{facts['memory'] / 2**30:.0f} GiB"],
        ["Versions", ", ".join(" ".join(pair) for pair in facts["versions"].items())],
    ]
    if "fma" in facts:
        rows.append(["Read bandwidth", f"{number(facts['bandwidth'] / 1e9)} GB/s"])
        rows.append(["float64 multiply-adds", f"{number(facts['fma'] / 1e9)} · 10⁹ per second"])
    return markdown(["Processor", facts["processor"]], rows)


def peers(results: Results) -> str:
    def cells(record: Record, group: Group) -> list[str]:
        settings = record["settings"].items()
        tuned = [f"{key} {value:g}" for key, value in settings if not isinstance(value, str)]
        return [f"{record['n']:,}", *figures(record), ", ".join(tuned)]

    return table(results["peers"], ["Points", *_FIGURES, "Settings"], cells)


def ratios(results: Results) -> str:
    def advantage(ours: float, theirs: float) -> str:
        return f"**{ratio(theirs, ours)} (loss)**" if theirs < ours else ratio(theirs, ours)

    def rows() -> Iterator[list[str]]:
        for workload, group in results["peers"].items():
            group = measured(group)
            for peer in (name for name in PEERS if name in group):
                # Htool stores flat blocks, and the fast multipole codes store next to nothing.
                alike = "h-all" if peer == "htool" else "h2-none"
                for own in (name for name in ("auto", alike) if name in group):
                    gains = (advantage(group[own][key], group[peer][key]) for key in _COSTS)
                    yield [workload, peer, own, *gains]

    return markdown(["Workload", "Peer", "Over", "Setup", "Product", "Added memory"], rows())


def limits(results: Results) -> str:
    facts = results["machine"]
    if "fma" not in facts:
        return "The machine's limits were not measured."

    def rows() -> Iterator[list[str]]:
        for workload, group in results["peers"].items():
            exact = measured(results.get("direct", {}).get(workload, {})).get("rectangular")
            for label, record in measured(group).items():
                if label not in OURS:
                    continue
                stats, seconds = record["stats"], record["product"]
                rate = (stats["near_entries"] + stats["far_entries"]) / seconds
                yield [
                    workload,
                    label,
                    f"{stats['nbytes'] / seconds / facts['bandwidth']:.0%}",
                    f"{rate * (1 + stats['symmetric']) / facts['fma']:.0%}",
                    number(rate / 1e9),
                    ratio(rate, exact["n"] ** 2 / exact["product"]) if exact else "-",
                ]

    shares = ["Of the bandwidth", "Of the multiply-adds", "10⁹ entries/s", "Over `direct`"]
    return markdown(["Workload", "Run", *shares], rows())


def vectors(results: Results) -> str:
    def cells(record: Record, group: Group) -> list[str]:
        one, many = record["product"], record["many"]
        return [number(one), number(many), ratio(many, one)]

    return table(results["vectors"], ["1 vector s", f"{VECTORS} vectors s", "Ratio"], cells)


def threads(results: Results) -> str:
    def cells(record: Record, group: Group) -> Iterator[str]:
        for key in ("setup", "product"):
            yield from (number(record["serial"][key]), ratio(record["serial"][key], record[key]))

    header = ["Setup on 1 thread s", "Speed-up", "Product on 1 thread s", "Speed-up"]
    return table(results["threads"], header, cells)


def direct(results: Results) -> str:
    def cells(record: Record, group: Group) -> list[str]:
        rate = record["n"] ** 2 / record["product"]
        cost = number(results["machine"]["fma"] / rate) if "fma" in results["machine"] else "-"
        return [f"{record['n']:,}", number(rate / 1e9), cost]

    return table(results["direct"], ["Points", "10⁹ pairs/s", "Multiply-adds per pair"], cells)


def defaults(results: Results) -> str:
    def costs(record: Record) -> tuple[float, float, float]:
        return record["setup"], record["product"], record["setup"] + 100 * record["product"]

    def cells(record: Record, group: Group) -> list[str]:
        best = map(min, zip(*map(costs, group.values()), strict=True))
        return [*figures(record), *map(ratio, costs(record), best)]

    shares = ["Setup / best", "Product / best", "Setup and 100 products / best"]
    return table(results["defaults"], [*_FIGURES, *shares], cells)


def scales(results: Results) -> str:
    return table(results["scales"], _FIGURES, lambda record, _: figures(record))


def growth(results: Results) -> str:
    def cells(record: Record, group: Group) -> list[str]:
        mode = record["settings"].get("format"), record["settings"].get("store")
        alike = [
            each
            for each in group.values()
            if (each["settings"].get("format"), each["settings"].get("store")) == mode
        ]
        first = min(alike, key=lambda each: each["n"])
        rises = (ratio(record[key] / record["n"], first[key] / first["n"]) for key in _COSTS)
        return [*figures(record), *rises]

    header = [*_FIGURES, "Setup per point", "Product per point", "Memory per point"]
    return table(results["growth"], header, cells)


def largest(results: Results) -> str:
    header = ["Points", *_FIGURES]
    return table(
        results["largest"], header, lambda record, _: [f"{record['n']:,}", *figures(record)]
    )


# The tables that each part of the results fills.
TABLES = {
    "machine": [machine],
    "peers": [peers, ratios, limits],
    "vectors": [vectors],
    "threads": [threads],
    "direct": [direct],
    "defaults": [defaults],
    "scales": [scales],
    "growth": [growth],
    "largest": [largest],
}


def write(results: Results, docs: Path) -> None:
    from .plots import PLOTS

    page = docs / "performance.md"
    sections = {each.__name__: each(results) for part in results for each in TABLES[part]}
    for part in PLOTS.keys() & results.keys():
        image = Path("images") / f"{part}.png"
        (docs / image).parent.mkdir(exist_ok=True)
        groups = {workload: measured(group) for workload, group in results[part].items()}
        PLOTS[part](groups).savefig(docs / image, dpi=100)
        sections[part] += f"\n\n![Setup time, product time and memory]({image})"
    text = page.read_text(encoding="utf-8")
    for name, section in sections.items():
        found = re.search(f"<!-- {name} -->(.*?)<!-- /{name} -->", text, re.DOTALL)
        if not found:
            raise SystemExit(f"{page} lacks the markers <!-- {name} --> and <!-- /{name} -->")
        text = f"{text[: found.start(1)]}\n{section}\n{text[found.end(1) :]}"
    page.write_text(text, encoding="utf-8")
