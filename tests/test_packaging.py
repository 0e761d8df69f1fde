"""What the package's metadata promises: its licences, and that pip needs no compiler."""

import subprocess
import sys
import tomllib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from packaging.licenses import canonicalize_license_expression
from packaging.requirements import Requirement

import inlavb

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
# Those that the README names: what environment markers see there, and the wheel tags that it accepts.
MANYLINUX = ["manylinux2014", *(f"manylinux_2_{minor}" for minor in range(17, 29))]
PLATFORMS = {
    "Linux x86-64": ("linux", "Linux", "x86_64", [f"{tag}_x86_64" for tag in MANYLINUX]),
    "Linux ARM": ("linux", "Linux", "aarch64", [f"{tag}_aarch64" for tag in MANYLINUX]),
    "macOS ARM": ("darwin", "Darwin", "arm64", ["macosx_14_0_arm64"]),
    "macOS x86-64": ("darwin", "Darwin", "x86_64", ["macosx_14_0_x86_64"]),
    "Windows x86-64": ("win32", "Windows", "AMD64", ["win_amd64"]),
}


def test_the_licence_names_those_of_the_code_and_of_all_shipped_data():
    shipped = inlavb.datasets.available().query("source == 'shipped'")["licence"]
    assert canonicalize_license_expression(PROJECT["license"]) == PROJECT["license"]
    assert set(PROJECT["license"].split(" AND ")) == {"MIT", *shipped}
    texts = {path.stem for pattern in PROJECT["license-files"] for path in ROOT.glob(pattern)}
    assert texts == {"LICENSE", *(name.removesuffix("-or-later") for name in shipped)}


def required_on(platform):
    environment = dict(zip(("sys_platform", "platform_system", "platform_machine"), PLATFORMS[platform]))
    requirements = map(Requirement, PROJECT["dependencies"])
    return {one.name: one.specifier for one in requirements if not one.marker or one.marker.evaluate(environment)}


def test_pymetis_is_required_only_where_it_has_wheels():
    assert [name for name in PLATFORMS if "pymetis" not in required_on(name)] == ["Linux ARM", "Windows x86-64"]


def pip(*arguments):
    command = [sys.executable, "-m", "pip", "--disable-pip-version-check", "--no-input", *arguments]
    return subprocess.run(command, capture_output=True, text=True, errors="replace")


def test_pip_finds_a_wheel_of_each_dependency_on_each_platform(tmp_path):
    if pip("index", "versions", "tqdm", "--retries=0", "--timeout=10").returncode:
        pytest.skip("pip reaches no package index")

    def complaint(platform):
        options = ["--dry-run", "--no-deps", "--ignore-installed", "--only-binary=:all:", f"--target={tmp_path}"]
        options += [f"--platform={tag}" for tag in PLATFORMS[platform][-1]]
        done = pip("install", *options, *(f"{name}{versions}" for name, versions in required_on(platform).items()))
        return done.stderr[-500:] if done.returncode else ""

    with ThreadPoolExecutor(len(PLATFORMS)) as pool:
        assert dict(zip(PLATFORMS, pool.map(complaint, PLATFORMS))) == dict.fromkeys(PLATFORMS, "")
