"""`record`: logs into a history, each row once, however often it is run and however they rotate."""
