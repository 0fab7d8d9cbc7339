"""The README's table, copied from the one that top_k.py wrote."""

import re

from harness import DOCS, table


def rows():
    """The table of ingest, without its ranges or the keys that never repeat."""
    page = (DOCS / "performance.md").read_text()
    text = re.search(r"<!-- table: ingest -->(.*?)<!-- end -->", page, re.DOTALL)[1]
    for line in text.strip().splitlines()[2:]:
        keys, *cells = line.strip("| ").split(" | ")
        hundred, thousand, _, _, lean = (cell.partition(" ")[0] for cell in cells)
        yield [keys, hundred, thousand, lean]


if __name__ == "__main__":
    header = ["Keys", "`TopK`, 100 rows a call", "`TopK`, 1,000 rows", "`Sketch`, 1,000 rows"]
    table("headline", header, rows())
