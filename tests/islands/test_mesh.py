import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest


@pytest.mark.slow
def test_on_a_mesh_only_the_migrants_pass_between_devices():
    script = Path(__file__).with_name("on_four_devices.py")
    output = subprocess.run([sys.executable, script], check=True, stdout=subprocess.PIPE).stdout
    runs = json.loads(output)
    # A member has 7 numbers, and there are 4 islands of 20 members.
    assert runs["ring"]["collectives"]["collective-permute"] == 7
    assert max(runs["ring"]["collectives"].values()) <= 4 * 7
    assert max(runs["full"]["collectives"].values()) == 4 * 7
    np.testing.assert_allclose(runs["ring"]["costs"], runs["alone"]["costs"], rtol=1e-4)
