"""`top` and `diff`, for the command and for Python: from users' rows to a list with its status."""
