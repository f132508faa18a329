"""Does one operation with one peer, and prints the seconds that it took after the imports."""

import importlib
import json
import sys
import time

import pyarrow as pa

from . import MODULES


def main(peer: str, operation: str, table: str, arguments: str, output: str | None = None) -> None:
    function = getattr(importlib.import_module(f".{MODULES[peer]}", __package__), operation)
    started = time.perf_counter()
    stream = function(table, **json.loads(arguments))
    if stream is not None:
        batches = pa.RecordBatchReader.from_stream(stream)
        if output is None:
            for _ in batches:
                pass
        else:
            with pa.ipc.new_stream(output, batches.schema) as writer:
                for batch in batches:
                    writer.write_batch(batch)
    print(time.perf_counter() - started)


main(*sys.argv[1:])
