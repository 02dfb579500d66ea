"""Checks the shape of src/ that docs/architecture.md describes.

- A folder uses only the folders that it is allowed to.
- No files import each other, directly or through other files.
- A type's own methods are all in the file that defines the type.
- Outside os/ there is no errno, and only whole modules depend on the system.

A re-export (`pub use`) is followed to the file that defines the item. Test code is exempt.
"""

import re
import sys
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

Name = tuple[str, ...]
"""A path in the crate, such as `("olsr", "wire", "Hello")`."""

SHARED_BY_ALL = {"cursor", "sync", "time"}
#: This file is in os/ only because it is `unsafe`. It does no I/O, so any folder may use it.
PURE_IN_OS = ("os", "aegis")
PURE = {"packet", "olsr", "trust", "overlay", "forward", "node", "plain"}
MAY_USE: dict[str, set[str]] = {
    "cursor": set(),
    "sync": set(),
    "time": set(),
    "packet": set(),
    "olsr": set(),
    "trust": set(),
    "os": set(),
    "tcp": {"packet"},
    "overlay": {"trust"},
    "forward": {"packet", "trust", "overlay"},
    "node": {"packet", "olsr", "trust", "overlay", "forward"},
    "plain": {"packet", "olsr", "overlay", "forward"},
    "stack": {"packet", "tcp", "trust", "overlay", "forward", "os"},
    "sim": {"packet", "tcp", "olsr", "trust", "forward"},
    "config": PURE | {"stack", "sim", "os"},
    "agent": PURE | {"stack", "os", "config"},
    "lab": {"trust", "os", "config"},
    "cli": PURE | {"stack", "os", "config", "agent", "sim", "lab"},
}

COMMENT_OR_LITERAL = re.compile(r'//[^\n]*|r#".*?"#|"(?:\\.|[^"\\])*"|\'(?:\\.|[^\'\\])\'', re.DOTALL)
INLINE_TESTS = re.compile(r"^#\[cfg\(test\)\]\nmod \w+ \{$.*?^\}$", re.DOTALL | re.MULTILINE)
USE = re.compile(r"\b(pub(?:\([^)]*\))? )?use ([^;]+);")
QUALIFIED_PATH = re.compile(r"(?<![\w:])\w+(?:::\w+)+")
TYPE_DEFINITION = re.compile(r"\b(?:struct|enum) (\w+)")
INHERENT_IMPL = re.compile(r"^impl(?:<[^>]*>)? ((?:\w+::)*\w+)(?:<[^>]*>)? \{", re.MULTILINE)

ERRNO = re.compile(r"\b(?:libc|nix|windows_sys)::|raw_os_error")
#: A condition on the system or the build, with what follows its attribute.
CONDITION = re.compile(
    r"(?:#\[cfg(?:_attr)?|cfg!)\([^\]]*?\b(?:target_\w+|unix|windows|portable|glibc|io_uring|small)\b[^\]]*\]?"
    r"(?:\s*#\[[^\]]*\])*\s*(?:pub )?(\w*)"
)


@dataclass
class Module:
    """One source file, and the names that it mentions."""

    file: Path
    code: str
    imports: dict[str, Name] = field(default_factory=dict)
    """What each `use` brings into scope, re-exports included."""
    mentions: list[Name] = field(default_factory=list)


def is_test_code(file: Path) -> bool:
    return file.stem.endswith("tests") or not {"tests", "testing", "fuzz"}.isdisjoint(file.parts)


def expand_use(tree: str) -> Iterator[tuple[str, Name]]:
    """Yields each local name and path in a tree such as `a::{b, c::{self, d as e}}`."""
    prefixes: list[Name] = [()]
    for text, delimiter in re.findall(r"([^{},]*)([{},]|$)", tree):
        written, _, alias = text.strip().partition(" as ")
        path = prefixes[-1] + tuple(part for part in written.split("::") if part)
        if delimiter == "{":
            prefixes.append(path)
            continue
        if written:
            path = path[:-1] if path[-1] == "self" else path
            yield alias or path[-1], path
        if delimiter == "}":
            prefixes.pop()


def read_module(file: Path) -> Module:
    code = INLINE_TESTS.sub("", COMMENT_OR_LITERAL.sub("", file.read_text()))
    module = Module(file, USE.sub("", code))
    for visibility, tree in USE.findall(code):
        for local_name, path in expand_use(tree):
            module.imports[local_name] = path
            if not visibility or re.search(rf"\b{re.escape(local_name)}\b", module.code):
                module.mentions.append(path)
    module.mentions += [tuple(path.split("::")) for path in QUALIFIED_PATH.findall(module.code)]
    return module


def read_crate(source: Path) -> dict[Name, Module]:
    modules = {}
    for file in sorted(source.rglob("*.rs")):
        relative = file.relative_to(source)
        if not is_test_code(relative) and relative != Path("main.rs"):
            name = tuple(part for part in relative.with_suffix("").parts if part not in ("mod", "lib"))
            modules[name] = read_module(file)
    return modules


def defining_module(modules: dict[Name, Module], origin: Name, path: Name) -> Name | None:
    """The module whose file defines `path` as `origin` writes it, or None for a module or a foreign item."""
    current = origin
    for position, part in enumerate(path):
        imported = modules[current].imports.get(part)
        if part == "crate":
            current = ()
        elif part == "super":
            current = current[:-1]
        elif (*current, part) in modules:
            current = (*current, part)
        elif imported and imported[0] != part:
            return defining_module(modules, current, imported + path[position + 1 :])
        elif part != "self":
            return current if position > 0 else None
    return None


def import_graph(modules: dict[Name, Module]) -> dict[Name, set[Name]]:
    graph = {}
    for name, module in modules.items():
        targets = (defining_module(modules, name, path) for path in module.mentions)
        graph[name] = {target for target in targets if target is not None and target != name}
    return graph


def reachable(graph: dict[Name, set[Name]], start: Name) -> set[Name]:
    found: set[Name] = set()
    pending = list(graph[start])
    while pending:
        name = pending.pop()
        if name not in found:
            found.add(name)
            pending += graph[name]
    return found


def layering_faults(modules: dict[Name, Module], graph: dict[Name, set[Name]]) -> Iterator[str]:
    for name, targets in graph.items():
        if not name:
            continue
        folder = name[0]
        if folder not in MAY_USE:
            yield f"{modules[name].file}: add {folder} to MAY_USE in {__file__}"
            continue
        used = {target[0] for target in targets if target and target != PURE_IN_OS}
        for other in sorted(used - MAY_USE[folder] - SHARED_BY_ALL - {folder}):
            yield f"{modules[name].file}: {folder} may not use {other}"


def cycle_faults(modules: dict[Name, Module], graph: dict[Name, set[Name]]) -> Iterator[str]:
    reach = {name: reachable(graph, name) for name in graph}
    groups = {frozenset(other for other in reach[name] if name in reach[other]) for name in graph}
    for group in sorted(sorted(group) for group in groups if group):
        lines = ["these files import each other:"]
        for name in group:
            targets = [str(modules[target].file) for target in group if target in graph[name]]
            lines.append(f"  {modules[name].file} uses {', '.join(targets)}")
        yield "\n".join(lines)


def scattered_type_faults(modules: dict[Name, Module]) -> Iterator[str]:
    for module in modules.values():
        defined = set(TYPE_DEFINITION.findall(module.code))
        for name in sorted(set(INHERENT_IMPL.findall(module.code)) - defined):
            yield f"{module.file}: adds methods to {name}, which another file defines"


def system_faults(modules: dict[Name, Module]) -> Iterator[str]:
    for name, module in modules.items():
        if name[:1] == ("os",):
            continue
        code = INLINE_TESTS.sub("mod tests;", COMMENT_OR_LITERAL.sub("", module.file.read_text()))
        if found := ERRNO.search(code):
            yield f"{module.file}: `{found[0]}` belongs in os/"
        if any(item != "mod" for item in CONDITION.findall(code)):
            yield f"{module.file}: only a whole module may depend on the system"


def main() -> int:
    modules = read_crate(Path(sys.argv[1] if len(sys.argv) > 1 else "src"))
    graph = import_graph(modules)
    faults = [
        *layering_faults(modules, graph),
        *cycle_faults(modules, graph),
        *scattered_type_faults(modules),
        *system_faults(modules),
    ]
    for fault in faults:
        print(fault, file=sys.stderr)
    return 1 if faults or not modules else 0


if __name__ == "__main__":
    sys.exit(main())
