"""A program that runs every operation in the emulator's build with AddressSanitizer."""

import emulator
import mock_gpu

from krylovqr._backends.cuda.trials import DTYPES, OPERATIONS, SHAPES, check

if __name__ == "__main__":
    mock_gpu.install().cuda.set_allocator(None)  # a pool would hide where each array ends
    with emulator.running("sanitized"):
        for operation in OPERATIONS:
            for i, shape in enumerate(SHAPES):
                for dtype in DTYPES[i % 2], DTYPES[3 - i % 2]:
                    check(operation, shape, dtype)
