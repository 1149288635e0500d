import gc
import os

import pytest

# The tests run side by side on small problems, where BLAS threads only get in each other's way.
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ.setdefault(variable, "1")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    """CI has every optional program. Only a `skipif` mark, for the platform, may skip there."""
    try:
        return (yield)
    except pytest.skip.Exception as skipped:
        if os.environ.get("CI"):
            pytest.fail(f"A test may not skip in CI: {skipped}")
        raise


def pytest_collection_finish():
    """Spare the garbage collector the imported libraries, which it would scan again and again."""
    gc.collect()
    gc.freeze()
