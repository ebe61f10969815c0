"""Write docs/api.md from the docstrings: `python -m docs.write_api`."""

import inspect
import re
import textwrap
from pathlib import Path
from typing import Any

import gmm_jax


def _signature(name: str, item: Any) -> str:
    signature = inspect.signature(item)
    plain = [p.replace(annotation=p.empty) for p in signature.parameters.values()]
    text = f"{name}{signature.replace(parameters=plain, return_annotation=signature.empty)}"
    return f"```text\n{textwrap.fill(text, 100, subsequent_indent='    ')}\n```\n\n"


def _prose(item: Any) -> str:
    text = re.sub(r"^(Args|Attributes):\n", "", inspect.getdoc(item) or "", flags=re.MULTILINE)
    text = re.sub(r"^    (\w+): ", r"- `\1`: ", text, flags=re.MULTILINE)
    text = text.replace("Example:\n", "Example:\n\n")
    return re.sub(r"^ {8}", "  ", text, flags=re.MULTILINE) + "\n"


def _entry(name: str, item: Any, level: str) -> str:
    called = inspect.isfunction(item) or item is gmm_jax.Method
    text = f"{level} `{name}`\n\n{_signature(name, item) if called else ''}{_prose(item)}"
    members = item.__all__ if inspect.ismodule(item) else []
    return "\n".join([text, *(_entry(f"{name}.{m}", getattr(item, m), "###") for m in members)])


def page() -> str:
    order = ["solve", "Solution", "Status", "History", "init", "step", "State", "Method"]
    names = order + [name for name in gmm_jax.__all__ if name not in order]
    head = "# API reference\n\nWritten from the docstrings by `python -m docs.write_api`.\n"
    return "\n".join([head, *(_entry(name, getattr(gmm_jax, name), "##") for name in names)])


if __name__ == "__main__":
    Path(__file__).with_name("api.md").write_text(page())
