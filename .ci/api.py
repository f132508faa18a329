"""Holds the public API to the listing of a release: every line of it must still be true.

api.py DOCS            prints the listing of the crate whose rustdoc pages are in DOCS
api.py DOCS RELEASED   fails if a line of the listing RELEASED is no longer among them
"""

import html
import re
import sys
from collections.abc import Iterator
from pathlib import Path

KINDS = ("struct", "enum", "trait", "fn", "type", "constant", "macro")
# The other auto traits come and go with compilers and dependencies.
UNPROMISED_TRAIT = re.compile(
    r"\b(Freeze|RefUnwindSafe|UnwindSafe|UnsafeUnpin|StructuralPartialEq) for |^impl.* !\w+ for "
)


def text(markup: str) -> str:
    """A signature on one line, without its parameters' names, which no caller spells."""
    plain = " ".join(html.unescape(re.sub(r"<[^>]*>", "", markup.replace("<div", " <div"))).replace("ⓘ", "").split())
    plain = plain.replace("( ", "(").replace(", )", ")").rstrip(",")
    return re.sub(r"(?<=[( ])[a-z_0-9]+: ", "", plain) if "fn " in plain else plain


def declaration(page: str) -> Iterator[str]:
    """What may grow is listed member by member. Anything else is listed whole, as a new member would break it."""
    whole = text("".join(re.findall(r'<pre class="rust item-decl">(.*?)</pre>', page, re.DOTALL)))
    whole = re.sub(r"Show \d+ \w+ ?", "", whole)
    if "#[non_exhaustive]" in whole or "private fields" in whole or whole.startswith("pub trait"):
        yield re.split(r" ?[{(]", whole.replace("#[non_exhaustive]", "").strip())[0]
        required = re.search(r"// Required \w+(.*?)(// Provided|}$)", whole)
        if required:
            yield f"requires {required[1].strip()}"
    else:
        yield whole


def members(page: str) -> Iterator[str]:
    own = page.split('id="blanket-implementations"')[0]
    for field in re.findall(r'id="structfield\.[^>]*>.*?<code>(.*?)</code>', own):
        yield text(field)
    inherent, _, traits = own.partition('id="trait-implementations"')
    for header in re.findall(r'<h[34] class="code-header">(.*?)</h[34]>', inherent, re.DOTALL):
        yield text(header)
    # A trait's own methods are the trait's to change.
    for header in re.findall(r'<h[34] class="code-header">((?:impl|type).*?)</h[34]>', traits, re.DOTALL):
        yield text(header)


def listing(docs: Path) -> list[str]:
    lines: set[str] = set()
    for path in docs.rglob("*.html"):
        page = path.read_text(encoding="utf-8")
        kind, _, name = path.stem.partition(".")
        module = "::".join((docs.name, *path.relative_to(docs).parent.parts))
        if path.name == "index.html":
            lines.update(f"{module}  {text(use)}" for use in re.findall(r"<code>(pub use .*?)</code>", page))
        # A private module's page only leads on to the public one.
        elif kind in KINDS and 'http-equiv="refresh"' not in page:
            found = [*declaration(page), *members(page)]
            lines.update(f"{module}::{name}  {line}" for line in found if not UNPROMISED_TRAIT.search(line))
    return sorted(lines)


def main() -> int:
    current = listing(Path(sys.argv[1]))
    if len(sys.argv) == 2:
        print("\n".join(current))
        return 0
    released = Path(sys.argv[2]).read_text(encoding="utf-8").splitlines()
    broken = sorted(set(released) - set(current))
    for line in broken:
        print(f"removed or changed: {line}")
    print(f"{len(released) - len(broken)} of {len(released)} released items hold")
    return 1 if broken or not released else 0


if __name__ == "__main__":
    sys.exit(main())
