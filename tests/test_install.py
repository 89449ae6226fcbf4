"""The package as a user gets it: outside the checkout, from a wheel and from a git URL."""

import os
import shutil
import site
import sys
import venv

import pytest

from tests.commandline import ROOT, process
from tests.tools import need

PIP = sys.executable, "-m", "pip", "--disable-pip-version-check"
OFFLINE = "--no-deps", "--no-index", "--no-build-isolation"


@pytest.fixture
def repository(tmp_path):
    """A git repository of the files as they are now, committed or not."""
    git, folder = need("git", "git"), tmp_path / "repository"
    ignore = shutil.ignore_patterns("__pycache__")
    for package in "busmodel", "configrom", "sbp2sim", "examples":
        shutil.copytree(ROOT / package, folder / package, ignore=ignore)
    for name in "pyproject.toml", "README.md", ".gitignore":
        shutil.copy(ROOT / name, folder)
    identity = "-c", "user.name=test", "-c", "user.email=test@example.invalid"
    for arguments in ["init", "-q"], ["add", "."], [*identity, "commit", "-qm", "test"]:
        assert process(git, *arguments, cwd=folder).status == 0
    return folder


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_installed_command_runs(tmp_path, repository, source):
    requirement = f"git+{repository.as_uri()}"
    if source == "wheel":
        built = process(*PIP, "wheel", *OFFLINE, "-w", tmp_path, repository)
        assert built.status == 0, built.err
        (requirement,) = tmp_path.glob("*.whl")
    venv.create(tmp_path / "env", symlinks=True)
    python = tmp_path / "env/bin/python"
    # The dependencies are borrowed, without the .pth file that points to the checkout.
    borrowed = os.environ | {"PYTHONPATH": os.pathsep.join(site.getsitepackages())}
    install = "-m", "pip", "install", "--ignore-installed", *OFFLINE, requirement
    installed = process(python, *install, env=borrowed, cwd=tmp_path)
    assert installed.status == 0, installed.err
    shutil.rmtree(repository)

    def run(*command):
        ran = process(*command, env=borrowed, cwd=tmp_path)
        assert ran.status == 0, ran.err
        return ran.out

    assert run(python, "-c", "import sbp2sim; print(sbp2sim.__file__)").startswith(str(tmp_path))
    command = tmp_path / "env/bin/sbp2sim"
    assert "LOGOUT: done" in run(command, "demo", "--trace", "demo.jsonl")
    assert "doorbell" in run(command, "lesson")
    run(command, "view", "demo.jsonl", "-o", "demo.html")
    assert (tmp_path / "demo.html").stat().st_size > 10_000
