"""A hook for MkDocs that gives each source file to which the manual links a page of its own.

In a checkout, such a link opens the file itself. The site holds only what lies in docs/.
"""

import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, InclusionLevel

_LINK = re.compile(r"\]\(\.\./\.\./(lsketch/[\w/]+\.py)\)")


def on_files(files: Any, config: Any) -> Any:
    """The site's files, with those pages."""
    root = Path(config.docs_dir).parent
    paths = {
        path for page in files.documentation_pages() for path in _LINK.findall(page.content_string)
    }
    for path in sorted(paths):
        content = f"# `{path}`\n\n````python\n{(root / path).read_text()}````\n"
        hidden = InclusionLevel.NOT_IN_NAV
        files.append(File.generated(config, f"source/{path}.md", content=content, inclusion=hidden))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    """A page, with its links to source files pointing at those pages."""
    return _LINK.sub(r"](../source/\1.md)", markdown)
