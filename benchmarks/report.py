"""Puts a benchmark's table into the manual."""

import re
from pathlib import Path

DOCS = Path(__file__).parent.parent / "docs"


def publish(
    name: str, header: list[str], rows: list[list[str]], *, write: bool, page_name: str = "performance.md"
) -> None:
    """Prints the table, and with `write` replaces the one between its markers in a page of the manual."""
    table = "\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *rows])
    print(table)
    if write:
        page, marker = DOCS / page_name, f"<!-- {name} -->"
        text, count = re.subn(
            f"{marker}.*?{marker}",
            lambda _: f"{marker}\n\n{table}\n\n{marker}",
            page.read_text(),
            flags=re.DOTALL,
        )
        if count != 1:
            raise SystemExit(f"{page} needs one pair of {marker} markers")
        page.write_text(text)
