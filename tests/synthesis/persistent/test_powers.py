import numpy as np
import pytest

from impostor.kernels import kernel
from impostor.synthesis.persistent.powers import exp, log


@kernel()
def there_and_back(values, logs, back):
    for i in range(len(values)):
        logs[i] = log(values[i])
        back[i] = exp(logs[i])


def test_logarithms_and_powers_are_close_and_never_zero_or_infinite():
    values = np.r_[0, 1e300, np.exp(np.linspace(-500, 500, 10_001))]
    logs, back = np.empty((2, len(values)))
    there_and_back(values, logs, back)
    assert logs[1:] == pytest.approx(np.log(values[1:]), abs=1e-5)
    assert back == pytest.approx(np.exp(logs.clip(-600, 600)), rel=1e-5, abs=0)
