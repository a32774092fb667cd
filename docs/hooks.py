"""MkDocs hooks that make the reference on commands and events from the code, and a page of each linked example."""

from __future__ import annotations

import ast
import contextlib
import io
import re
import typing
from pathlib import Path
from typing import TYPE_CHECKING, Any

from thalweg.experiments.cli.main import COMMANDS, HELP, main
from thalweg.experiments.runs import events

if TYPE_CHECKING:
    from mkdocs.structure.files import Files

ROOT = Path(__file__).parents[1]
EXAMPLE_LINK = re.compile(r"\]\(\.\./((?:\.\./)*)(examples/[^)]+)\)")
COMMON_KEYS = ("type", "t", "trial", "repeat")  # the page describes these once


def help_of(command: str) -> str:
    with contextlib.redirect_stdout(io.StringIO()) as printed, contextlib.suppress(SystemExit):
        main([command, "--help"])
    return printed.getvalue()


def commands_text() -> str:
    helps = {"thalweg": HELP} | {f"thalweg {name}": help_of(name) for name in COMMANDS}
    return "\n".join(f"## `{name}`\n\n```text\n{text}```\n" for name, text in helps.items())


def described_keys(kind: str) -> dict[str, str]:
    """The comment on each key of one of the journal's TypedDicts, with the keys of its bases first."""
    source = Path(events.__file__).read_text()
    lines, keys = source.splitlines(), {}
    for node in (node for node in ast.parse(source).body if isinstance(node, ast.ClassDef) and node.name == kind):
        for base in node.bases:
            keys |= described_keys(ast.unparse(base))
        for field in (field for field in node.body if isinstance(field, ast.AnnAssign)):
            keys[ast.unparse(field.target)] = lines[field.lineno - 1].partition("  # ")[2]
    return keys


def events_text() -> str:
    parts = []
    for kind in events.KINDS:
        (name,) = typing.get_args(typing.get_type_hints(kind)["type"])
        rows = [
            f"| `{key}` | {'optional' * (key in kind.__optional_keys__)} | {meaning} |\n"
            for key, meaning in described_keys(kind.__name__).items()
            if key not in COMMON_KEYS[:2]
        ]
        parts.append(f"### `{name}`\n\n{kind.__doc__}\n\n| Key | | Meaning |\n| --- | --- | --- |\n{''.join(rows)}")
    return "\n".join(parts)


def _on_site(example: str) -> str:
    return example if example.endswith(".ipynb") else f"{example}.md"


def on_files(files: Files, config: Any) -> Files:
    from mkdocs.structure.files import File, InclusionLevel

    linked = {link[2] for page in files.documentation_pages() for link in EXAMPLE_LINK.finditer(page.content_string)}
    for example in sorted(linked):
        text = (ROOT / example).read_text()
        content = text if _on_site(example) == example else f"# {example}\n\n````python\n{text}````\n"
        files.append(File.generated(config, _on_site(example), content=content, inclusion=InclusionLevel.NOT_IN_NAV))
    return files


def on_page_markdown(markdown: str, **context: Any) -> str:
    makers = {"commands": commands_text, "events": events_text}
    markdown = re.sub(r"<!-- generated: (\w+) -->", lambda mark: makers[mark[1]](), markdown)
    return EXAMPLE_LINK.sub(lambda link: f"]({link[1]}{_on_site(link[2])})", markdown)
