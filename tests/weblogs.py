"""A generated web log across the end of summer time, and DuckDB's answers about it."""

import datetime
import json
import random
import zoneinfo
from pathlib import Path

import duckdb
import pyarrow as pa

OSLO = zoneinfo.ZoneInfo("Europe/Oslo")
START = datetime.datetime(2026, 10, 24, 20, tzinfo=datetime.UTC)


def write_log(name, count=2500, hours=30, seed=0):
    """Writes it, a little out of order, and returns a connection with its rows as the table t."""
    rng, rows, lines = random.Random(seed), [], []
    for i in range(count):
        when = START + datetime.timedelta(seconds=hours * 3600 * i // count + rng.randrange(50))
        four = f"198.51.{int(40 ** rng.random())}.{rng.randrange(256)}"
        row = {
            "client": four if i % 9 else f"2001:db8:{rng.randint(1, 3)}:{rng.randint(1, 9)}::1",
            "user": rng.choice(["-", "-", "ann", "pat example"]),
            "time": when,
            "method": rng.choice(["GET", "POST"]),
            "path": f"/p/{int(300 ** rng.random())}",
            "query": rng.choice(["", "a=1?b"]),
            "status": rng.choice([200, 200, 304, 404, 500, 503]),
            "bytes": rng.choice([0, rng.randrange(10**6)]),
            "agent": rng.choice(["curl/8", 'A "quoted" one (x; y)']),
        }
        forwarded, agent = ", 203.0.113.9" * (i % 31 == 0), row["agent"].replace('"', '\\"')
        target = row["path"] + "?" * bool(row["query"]) + row["query"]
        lines.append(
            f"{row['client']}{forwarded} - {row['user']} "
            f'[{when.astimezone(OSLO):%d/%b/%Y:%H:%M:%S %z}] "{row["method"]} {target} HTTP/1.1" '
            f'{row["status"]} {row["bytes"] or "-"} "-" "{agent}"\n'
        )
        rows.append(row)
    Path(name).write_text("".join(lines))
    connection = duckdb.connect(config={"threads": 1, "autoinstall_known_extensions": False})
    connection.register("t", pa.Table.from_pylist(rows))
    return connection


def totals(connection, key, weight="1", where="true"):
    query = f"SELECT {key}, sum({weight}) s FROM t WHERE {where} GROUP BY 1 HAVING s != 0"
    return {str(key): total for key, total in connection.execute(query).fetchall()}


def by_period(connection, start, key="path", weight="1", where="true"):
    """Each period's totals, by its start as the command writes it."""
    query = (
        f"SELECT epoch({start}), {key}, sum({weight}) FROM t WHERE {where} GROUP BY ALL ORDER BY 1"
    )
    periods = {}
    for seconds, key, total in connection.execute(query).fetchall():
        name = f"{datetime.datetime.fromtimestamp(seconds, datetime.UTC):%Y-%m-%dT%H:%M:%SZ}"
        periods.setdefault(name, {}).update({key: total} if total else {})
    return periods


def printed(outcome):
    """The same, from the command's JSON lines."""
    assert outcome.code == 0, outcome.err
    documents = list(map(json.loads, outcome.out.splitlines()))
    assert [d["start"] for d in documents] == sorted({d["start"] for d in documents})
    return {d["start"]: {item["key"]: item["value"] for item in d["items"]} for d in documents}
