"""Hooks for MkDocs, so that the same pages read well as plain files and as a site.

The README becomes the home page, and the examples become one page. Formulas become MathML, which a
browser renders with no script and no network.
"""

import ast
import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parent.parent


def _home_page() -> str:
    text = (ROOT / "README.md").read_text(encoding="utf-8")
    text = text.replace("](docs/", "](").replace("](examples)", "](examples.md)")
    return text.replace("[MIT](LICENSE)", "MIT")


def _examples_page() -> str:
    sections = ["# Examples\n\nEach is a file in `examples/`, and the tests run them all."]
    for path in sorted(ROOT.glob("examples/*.py")):
        source = path.read_text(encoding="utf-8")
        summary = ast.get_docstring(ast.parse(source))
        code = source.split('"""', 2)[2].strip()
        sections.append(f"## {path.stem}\n\n{summary}\n\n```python\n{code}\n```")
    return "\n\n".join(sections)


def on_files(files: Files, config: Any) -> Files:
    files.append(File.generated(config, "index.md", content=_home_page()))
    files.append(File.generated(config, "examples.md", content=_examples_page()))
    return files


def _as_mathml(fence: re.Match[str]) -> str:
    return f'<div class="formula">{convert(fence[1], display="block")}</div>'


def on_page_markdown(markdown: str, **_: Any) -> str:
    markdown = re.sub(r"\]\(\.\./examples/(\w+)\.py\)", r"](examples.md#\1)", markdown)
    return re.sub(r"^```math\n(.*?)\n```$", _as_mathml, markdown, flags=re.DOTALL | re.MULTILINE)
