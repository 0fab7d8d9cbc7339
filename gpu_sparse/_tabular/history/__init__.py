"""`History`: a `TopK` for each period, in one SQLite file. docs/format.md specifies the file."""
