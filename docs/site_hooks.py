"""MkDocs hooks: the README as the front page, the files that pages link to, and equations.

Equations become MathML as the site is built, so a page loads nothing from elsewhere.
"""

import html
import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.files import File, Files, InclusionLevel

ROOT = Path(__file__).parents[1]


def on_files(files: Files, config: Any) -> Files:
    readme = (ROOT / "README.md").read_text(encoding="utf-8").replace("](docs/", "](")
    files.append(File.generated(config, "index.md", content=readme))
    for path in ROOT.glob("examples/*.py"):
        page = f"# {path.name}\n\n```python\n{path.read_text(encoding='utf-8')}```\n"
        hidden = InclusionLevel.NOT_IN_NAV
        files.append(File.generated(config, f"{path.stem}.md", content=page, inclusion=hidden))
    for path in [*ROOT.glob("notebooks/*.ipynb"), ROOT / "LICENSE", ROOT / "CITATION.cff"]:
        files.append(File.generated(config, path.name, abs_src_path=str(path)))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    markdown = re.sub(r"\]\(\.\./examples/(\w+)\.py\)", r"](\1.md)", markdown)
    return markdown.replace("](../notebooks/", "](")


def on_page_content(content: str, **_: Any) -> str:
    def typeset(match: re.Match) -> str:
        display = "block" if match[1] == "div" else "inline"
        mathml = convert(html.unescape(match[2]), display=display)
        # As an identifier, "log" would touch its argument.
        return mathml.replace("<mi>log</mi>", '<mo lspace="0" rspace="0.17em">log</mo>')

    return re.sub(
        r'<(div|span) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', typeset, content, flags=re.S
    )
