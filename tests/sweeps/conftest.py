import pytest
from sweeps.common import uniform

import jaxsumrate as jsr


@pytest.fixture(scope="module")
def draws():
    return jsr.sweep(uniform, 12)
