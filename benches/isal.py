"""Prints the rate in GB/s at which ISA-L encodes 12+4, with the best of several shard sizes.

Its argument is the instruction set: avx2, or anything else for the widest that ISA-L finds.
"""

import ctypes
import os
import sys
import time

DATA, PARITY = 12, 4
SOURCE_BYTES = 200 << 20


def aligned(buffer: ctypes.Array[ctypes.c_char]) -> int:
    return (ctypes.addressof(buffer) + 63) // 64 * 64


def rate(library: ctypes.CDLL, function: str, source: int, shard: int) -> float:
    matrix = ctypes.create_string_buffer((DATA + PARITY) * DATA)
    tables = ctypes.create_string_buffer(32 * DATA * PARITY)
    library.gf_gen_cauchy1_matrix(matrix, DATA + PARITY, DATA)
    library.ec_init_tables(DATA, PARITY, ctypes.byref(matrix, DATA * DATA), tables)
    output = ctypes.create_string_buffer(PARITY * shard + 64)
    parity = (ctypes.c_void_p * PARITY)(*(aligned(output) + index * shard for index in range(PARITY)))
    starts = range(source, source + SOURCE_BYTES - DATA * shard, DATA * shard)
    stripes = [(ctypes.c_void_p * DATA)(*range(start, start + DATA * shard, shard)) for start in starts]
    encode = getattr(library, function)
    began = time.perf_counter()
    for stripe in stripes:
        encode(shard, DATA, PARITY, tables, stripe, parity)
    return len(stripes) * DATA * shard / (time.perf_counter() - began) / 1e9


def main() -> None:
    library = ctypes.CDLL("libisal.so.2")
    function = "ec_encode_data_avx2" if sys.argv[1] == "avx2" else "ec_encode_data"
    source = ctypes.create_string_buffer(os.urandom(1 << 20) * (SOURCE_BYTES >> 20), SOURCE_BYTES + 64)
    print(max(rate(library, function, aligned(source), shard) for shard in (32 << 10, 128 << 10, 1 << 20)))


if __name__ == "__main__":
    main()
