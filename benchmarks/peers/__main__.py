"""Times krylovqr beside PETSc, Belos and SciPy: ``python benchmarks/peers --help``."""

import os

if __name__ == "__main__":
    # These would hold OpenBLAS to old kernels and slow the peers. It reads them when NumPy loads.
    for name in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE"):
        os.environ.pop(name, None)

    from compare import main

    raise SystemExit(main())
