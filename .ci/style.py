"""Holds src/ to the rules of CONTRIBUTING.md that no compiler checks.

style.py           checks every file
style.py PATH...   reports only on the files at or below these paths
"""

import re
import sys
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

# Lowest first: a module imports only from those before it. docs/architecture.md has the same order.
LAYERS = [
    "error",
    "runtime",
    "protocol",
    "storage",
    "batch",
    "expr",
    "parquet",
    "log",
    "snapshot",
    "index",
    "scan",
    "write",
    "transaction",
    "ops",
    "table",
    "catalog",
    "import",
    "engine",
    "sql",
    "blocking",
]

PACKED = {
    "binds several variables at once": re.compile(
        r"(?:let|^) *\([^=;{}]*,[^=;{}]*\)(?:: [^=;]*)? =\s*\(", re.MULTILINE
    ),
    "uses `filter` for `if`": re.compile(r"\.filter\(\|_\|"),
}
TYPE = re.compile(r"^(?:pub(?:\(\w+\))? )?(?:struct|enum|trait|type) (\w+)", re.MULTILINE)
IMPORT = re.compile(r"^ *(?:pub(?:\(\w+\))? )?use ((?:crate|super)::[^;]*);", re.MULTILINE)
CRATE_PATH = re.compile(r"(?<!\$)\bcrate::(\w+)")
COMMENT = re.compile(r"^ *//.*", re.MULTILINE)


class Source(NamedTuple):
    path: Path
    text: str

    @property
    def module(self) -> tuple[str, ...]:
        parts = self.path.with_suffix("").parts[1:]
        return parts[:-1] if parts[-1] in ("mod", "lib", "main") else parts

    @property
    def crate(self) -> tuple[str, ...]:
        return self.module[:2] if self.module[:1] == ("bin",) else ()

    @property
    def code(self) -> str:
        """Without comments and unit tests, and with every line in its place."""
        if self.path.stem == "tests":
            return ""
        return COMMENT.sub("", self.text.split("#[cfg(test)]\nmod tests {")[0])

    def place(self, text: str, offset: int) -> str:
        line = text.count("\n", 0, offset) + 1
        return f"{self.path}:{line}"


def packed_statements(source: Source) -> Iterator[str]:
    for fault, pattern in PACKED.items():
        for found in pattern.finditer(source.text):
            yield f"{source.place(source.text, found.start())}: {fault}"


def upward_imports(source: Source) -> Iterator[str]:
    if source.crate or not source.module:
        return
    if source.module[0] not in LAYERS:
        yield f"{source.path}: its module is not among the layers"
        return
    allowed = LAYERS[: LAYERS.index(source.module[0]) + 1]
    code = source.code
    for found in CRATE_PATH.finditer(code):
        if found[1] not in allowed:
            yield f"{source.place(code, found.start())}: `{found[0]}` is a higher layer, or a re-export"
    for found in re.finditer(r"\bcrate::\{", code):
        yield f"{source.place(code, found.start())}: imports from the crate's root"


def shared_names(sources: list[Source]) -> Iterator[str]:
    defined = defaultdict(list)
    for source in sources:
        for name in TYPE.findall(source.code):
            if source.module[:1] != ("blocking",):
                defined[name].append(source.path)
    for name, paths in defined.items():
        if len(paths) > 1:
            for path in paths:
                yield f"{path}: `{name}` is also defined in {', '.join(str(it) for it in paths if it != path)}"


def imported_modules(source: Source, modules: set[tuple[str, ...]]) -> set[tuple[str, ...]]:
    found = set()
    for statement in IMPORT.findall(source.code):
        head, _, names = "".join(statement.split()).partition("::{")
        for name in names.rstrip(",}").split(","):
            parts = [*head.split("::"), *name.split("::")]
            path = source.crate if parts[0] == "crate" else source.module[: -parts.count("super")]
            path += tuple(part for part in parts if part not in ("crate", "super"))
            while path not in modules:
                path = path[:-1]
            found.add(path)
    return found


def import_circles(sources: list[Source]) -> Iterator[str]:
    """A file and its own folder's `mod.rs` are one unit: the parts of a type may use the type."""
    modules = {source.module for source in sources}
    imports = {}
    for source in sources:
        here = source.module
        imports[here] = {it for it in imported_modules(source, modules) if it != here[: len(it)]}
    for source in sources:
        routes = [[source.module]]
        seen: set[tuple[str, ...]] = set()
        for route in routes:
            if source.module in imports[route[-1]]:
                yield f"{source.path}: imports itself through {' > '.join('::'.join(it) for it in route[1:])}"
                break
            for module in sorted(imports[route[-1]] - seen):
                seen.add(module)
                routes.append([*route, module])


def faults(sources: list[Source]) -> Iterator[str]:
    for source in sources:
        if not source.text.startswith("//! "):
            yield f"{source.path}: does not open with what it is for"
        yield from packed_statements(source)
        yield from upward_imports(source)
    yield from shared_names(sources)
    yield from import_circles(sources)


def main() -> int:
    sources = [Source(path, path.read_text(encoding="utf-8")) for path in sorted(Path("src").rglob("*.rs"))]
    found = [fault for fault in faults(sources) if fault.startswith(tuple(sys.argv[1:] or [""]))]
    print("\n".join([*found, f"{len(found)} faults of style in {len(sources)} files"]))
    return 1 if found else 0


sys.exit(main())
