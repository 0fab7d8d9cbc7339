"""Arrow's file format, which is also Feather, and its streaming format."""

import contextlib
from collections.abc import Iterator

from ..errors import InputError
from ..runs import Rows
from ..spec import Spec
from ..streams import Stream
from .base import Format, Reading
from .folders import implied_columns

_FILE_MAGIC = b"ARROW1"
_STREAM_MAGIC = b"\xff\xff\xff\xff"


def _read(reading: Reading) -> Iterator[Rows]:
    import pyarrow as pa

    from .arrow_batches import FAULTS, Selection

    stream = reading.stream
    try:
        with contextlib.ExitStack() as stack:
            if stream.head.startswith(_FILE_MAGIC):
                reader = pa.ipc.open_file(stack.enter_context(stream.as_file()))
                batches = map(reader.get_batch, range(reader.num_record_batches))
            else:
                batches = reader = pa.ipc.open_stream(pa.PythonFile(stream, "r"))
            wanted = Selection(reading.spec, reader.schema, {}, batches)
            yield from wanted.rows(map(wanted.columns, batches), eager=not stream.direct)
    except (*FAULTS, TypeError) as error:  # pandas raises that for some types that it wrote
        raise InputError(f"this is not a readable Arrow file ({error})") from None


def _key_kinds(stream: Stream, spec: Spec) -> list[str]:
    import pyarrow as pa

    from .arrow_batches import FAULTS, Selection

    opened = pa.ipc.open_file if stream.head.startswith(_FILE_MAGIC) else pa.ipc.open_stream
    with contextlib.suppress(*FAULTS), stream.as_file() as file:  # reading will report a fault
        return Selection(spec, opened(file).schema, implied_columns(stream.name), []).kinds
    return []


ARROW = Format(
    name="arrow",
    read=_read,
    suffixes=(".arrow", ".arrows", ".feather"),
    magics=(_FILE_MAGIC, _STREAM_MAGIC),
    key_kinds=_key_kinds,
)
