import re
import subprocess
import sys

import pytest


def test_the_demonstration_meets_the_reference_values(tmp_path):
    command = [sys.executable, "-X", "utf8", "-m", "pymc_cs"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, check=True)
    output = done.stdout.decode()
    assert "within_variance" in output and b"BLAS" not in done.stderr
    assert re.findall(r"Method: (\w+)", output) == ["conjugate", "nuts"]
    found = re.findall(r"= ([\d.]+) exactly; ([\d.]+) of the draws", output)
    for (exact, sampled), expected, error in zip(
        found, (0.00440, 0.05509), (0.002, 0.012), strict=True
    ):
        assert float(exact) == pytest.approx(expected, abs=1.5e-5)
        assert float(sampled) == pytest.approx(expected, abs=error)
