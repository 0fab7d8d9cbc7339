"""`top` and `diff` on files and frames: from users' rows to a list with its status."""
