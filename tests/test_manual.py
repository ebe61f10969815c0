"""Every snippet of the manual and of the docstrings runs, and prints what it shows."""

import doctest
import inspect
import re
from pathlib import Path

import jax
import numpy as np
import optax
import pytest

import gmm_jax
from gmm_jax._api.solution import MESSAGES
from gmm_jax._problem.method import ROOM_FOR_A_VERTEX, default_memory

pytestmark = pytest.mark.usefixtures("default_modes")

ROOT = Path(__file__).parent.parent
NUMBER = r"-?\d+\.?\d*(?:e[-+]\d+)?"


def says_the_same(shown, printed):
    """The words are equal and the numbers close. Counts and residuals vary with the CPU."""
    texts = [
        re.sub(rf"\d+ (step|evaluation)s?|residual +{NUMBER}", "", t) for t in (shown, printed)
    ]
    words = ["".join(re.sub(NUMBER, "#", text).split()) for text in texts]
    numbers = [np.array(re.findall(NUMBER, text), float) for text in texts]
    return words[0] == words[1] and np.allclose(*numbers, rtol=1e-3, atol=1e-3)


def snippets(page):
    """The code of each Python block, and the output that stands right below it, if any."""
    pattern = r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```)?"
    return re.findall(pattern, page.read_text(), re.DOTALL | re.MULTILINE)


PAGES = [page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if snippets(page)]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_snippets(page, tmp_path, monkeypatch, capsys):
    """The snippets of a page share their variables, and every solve in them succeeds."""
    monkeypatch.chdir(tmp_path)
    variables = {}
    with jax.enable_x64("jax_enable_x64" in snippets(page)[0][0]):
        for code, shown in snippets(page):
            exec(compile(code, page.name, "exec"), variables)
            printed = capsys.readouterr().out
            assert says_the_same(shown, printed), printed
            assert "sol" not in variables or np.all(variables["sol"].success), code


def public_functions(module, prefix=""):
    for name in module.__all__:
        item = getattr(module, name)
        if inspect.ismodule(item):
            yield from public_functions(item, f"{name}.")
        elif inspect.isfunction(item) or item is gmm_jax.Method:
            yield pytest.param(item, id=prefix + name)


class Checker(doctest.OutputChecker):
    def check_output(self, want, got, optionflags):
        return says_the_same(want, got)


@pytest.mark.parametrize("function", list(public_functions(gmm_jax)))
def test_the_example_in_a_docstring(function):
    assert inspect.isclass(function) or "Returns:" in function.__doc__
    names = {"gmm_jax": gmm_jax, "jax": jax, "jnp": jax.numpy, "optax": optax}
    (example,) = doctest.DocTestFinder(recurse=False).find(function, globs=names)
    with jax.enable_x64(False):
        failed, attempted = doctest.DocTestRunner(Checker()).run(example)
    assert attempted and not failed


def test_the_reference_lists_every_public_name():
    listed = re.findall(
        r"^\.\. auto\w+:: gmm_jax\.(\w+)$", (ROOT / "docs/api.md").read_text(), re.MULTILINE
    )
    assert sorted(listed) == sorted(gmm_jax.__all__)


def test_every_status_is_explained():
    page = (ROOT / "docs/statuses.md").read_text()
    assert all(f"`{status.name}`" in page for status in gmm_jax.Status)
    assert all(f"| `{status.name}` | {text} |" in page for status, text in MESSAGES.items())


def test_the_table_of_default_sizes():
    def sizes(cost, has_prox=False, corners=False):
        options = {"has_prox": has_prox, "has_diagonal": True}
        return [
            default_memory(n, 8, cost * n, has_corners=corners and n > ROOM_FOR_A_VERTEX, **options)
            for n in (10**k for k in range(1, 7))
        ]

    cases = (sizes(1), sizes(1000), sizes(1000, has_prox=True), sizes(1, corners=True))
    rows = [[size.cuts for size in sizes(1)], *([size.pairs for size in case] for case in cases)]
    page = (ROOT / "docs/method.md").read_text()
    assert all(f"| {' | '.join(map(str, row))} |" in page for row in rows)
