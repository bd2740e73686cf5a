"""Visits every key of a store, in a process of its own, since LMDB may crash on a damaged file."""

import os
import sys

import lmdb

_TRIAL_KEY = b"\xff" * 16


def walk(path: str, size: int) -> None:
    with lmdb.open(path, size, subdir=False, create=False, sync=False, mode=0o600) as environment:
        with environment.begin(write=True) as transaction:
            # Reading past the end of a file that was cut short would crash. Zeros fail their checksum instead.
            needed = (environment.info()["last_pgno"] + 1) * environment.stat()["psize"]
            if os.stat(path).st_size < needed <= size:  # noqa: PTH116
                os.truncate(path, needed)
        with environment.begin() as transaction:
            last, count = b"", 0
            for key in transaction.cursor().iternext(values=False):
                if key <= last:
                    sys.exit("its keys are out of order")
                last, count = key, count + 1
            if count != transaction.stat()["entries"]:
                sys.exit("some of its keys are lost")
        trial = environment.begin(write=True)  # It reads the list of free pages.
        trial.put(_TRIAL_KEY, b"")
        trial.abort()


if __name__ == "__main__":
    try:
        walk(sys.argv[1], int(sys.argv[2]))
    except lmdb.Error as error:
        sys.exit(str(error))
