"""The package works from outside the checkout, installed from a wheel and from a git URL."""

import os
import shutil
import subprocess
import sys

import pytest

import gmm_jax
from tests.test_manual import ROOT, says_the_same, snippets


def run(*command, **options):
    result = subprocess.run(command, capture_output=True, text=True, check=False, **options)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_readme_snippet_runs_after_installing(tmp_path, source):
    copy, target, pip = tmp_path / "copy", tmp_path / "site", [sys.executable, "-m", "pip"]
    shutil.copytree(ROOT / "gmm_jax", copy / "gmm_jax", ignore=shutil.ignore_patterns("*.pyc"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, copy)
    offline = ["--no-deps", "--no-build-isolation", "--no-index"]
    if source == "wheel":
        run(*pip, "wheel", *offline, "--wheel-dir", tmp_path, copy)
        (package,) = tmp_path.glob("*.whl")
    else:
        git = ["git", "-C", copy, "-c", "user.name=test", "-c", "user.email=test@example.invalid"]
        for arguments in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "Copy"]):
            run(*git, *arguments)
        package = f"git+{copy.as_uri()}"
    run(*pip, "install", *offline, "--target", target, package)
    code, shown = snippets(ROOT / "README.md")[0]
    code += "print(gmm_jax.__file__)"
    env = os.environ | {"PYTHONPATH": str(target)}
    output = run(sys.executable, "-c", code, cwd=tmp_path, env=env)
    printed, _, location = output.strip().rpartition("\n")
    assert says_the_same(shown, printed) and str(target) in location
    assert (target / "gmm_jax/py.typed").exists()
    assert (target / f"gmm_jax-{gmm_jax.__version__}.dist-info").exists()
