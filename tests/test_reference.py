"""The reference cases, against their exact posteriors, by the checker that comes with them."""

import subprocess
import sys

import pytest


@pytest.mark.parametrize(
    "arguments",
    [
        "core breadth hard --level beat",
        "lag process",
        "lag --method infvb --within 0.2",
        "hard --method mcmc --within 0.25",
        "longitudinal --within 0.5",
        "longitudinal --method mfvb --means --within 2",
    ],
)
def test_checker(shared, arguments):
    command = [sys.executable, "-B", shared / "reference/check.py", *arguments.split()]
    done = subprocess.run(command, capture_output=True, text=True)
    assert not done.returncode, done.stdout + done.stderr


def test_check_flags_laplace_on_ascites_and_is_quiet_on_tokyo_and_germany(shared, monkeypatch):
    monkeypatch.syspath_prepend(shared / "reference")
    import cases

    assert cases.tokyo().check().ok and cases.germany().check().ok
    assert cases.ascites(method="laplace").check().error > 1
