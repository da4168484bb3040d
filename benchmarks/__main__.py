"""Run the benchmark and print its tables as Markdown."""

from __future__ import annotations

import argparse
import re
from pathlib import Path

from . import heads, resampled, scale, single, solvers
from .harness import Setting, machine

SUITES = {
    "softmax": heads.softmax,
    "accuracy": heads.accuracy,
    "batches": single.batches,
    "single": single.single,
    "resampled": resampled.resampled,
    "path": single.path,
    "optimum": single.optimum,
    "starts": solvers.starts,
    "custom": solvers.custom,
    "compact": heads.compact,
    "memory": scale.memory,
    "mapped": scale.mapped,
    "compile": scale.compilation,
}


def publish(page: Path, name: str, text: str) -> None:
    """Replace what stands between the page's markers for `name`."""
    pattern = re.compile(f"(<!-- {name} -->\n).*?(<!-- end -->)", re.DOTALL)
    page.write_text(pattern.sub(lambda found: f"{found[1]}{text}\n{found[2]}", page.read_text()))


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of data files; see docs/benchmarks.md")
    parser.add_argument("--only", nargs="+", choices=SUITES, default=list(SUITES), help="the tables to run")
    parser.add_argument("--device", default="cpu", help="where torchl0cd runs; the peers run on the CPU")
    parser.add_argument("--page", type=Path, help="a Markdown page whose tables and plot are to be replaced")
    arguments = parser.parse_args()
    if not arguments.data.is_dir():
        parser.error(f"{arguments.data} is not a folder")
    setting = Setting(arguments.data, arguments.device, arguments.page and arguments.page.parent)
    for name in ("machine", *arguments.only):
        try:
            text = SUITES.get(name, machine)(setting)
        except FileNotFoundError as error:
            print(f"## {name}\n\nSkipped: {error}\n")
            continue
        print(f"## {name}\n\n{text}\n", flush=True)
        if arguments.page:
            publish(arguments.page, name, text)


if __name__ == "__main__":
    main()
