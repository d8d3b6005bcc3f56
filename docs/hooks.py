"""MkDocs hooks that add the pages from outside docs/, and generate the API reference.

Links are written to work in the repository. Those that enter or leave docs/ are redirected here.
"""

import enum
import inspect
import posixpath
import re
import textwrap
from collections import defaultdict
from pathlib import Path

from mkdocs.structure.files import File

import jaxstoch as js

ROOT = Path(__file__).parents[1]
LINK = re.compile(r"(?<=\]\()(?!\w+:)[^)#\s]+(?=(?:#[^)]*)?\))")
CODE = re.compile(r"(^```.*?^```|`[^`\n]+`)", re.DOTALL | re.MULTILINE)

OVERVIEW = """# API reference

Every name that `jaxstoch` exports. The tests run the examples, after these imports:

```python
import jax
import jax.numpy as jnp
import numpy as np

import jaxstoch as js
```

"""


def on_files(files, config):
    """Add the generated pages, and list all pages in the navigation."""
    manual = [file.src_uri for file in files.documentation_pages()]
    examples, reference = example_pages(), reference_pages()
    copied = [ROOT / "README.md", ROOT / "benchmarks/README.md", *ROOT.glob("benchmarks/*.png")]
    for path in copied:
        uri = path.relative_to(ROOT).as_posix()
        files.append(File.generated(config, uri, abs_src_path=str(path)))
    for uri, text in (examples | reference).items():
        files.append(File.generated(config, uri, content=text))

    # The pages that the README links to come in its order, and then the others.
    linked = [site_path(target) for target in LINK.findall((ROOT / "README.md").read_text("utf-8"))]
    manual.sort(key=lambda uri: linked.index(uri) if uri in linked else len(linked))
    folders = defaultdict(list)
    for uri in manual:
        folders[posixpath.dirname(uri)].append(uri)
    config.nav = [
        {"Overview": "README.md"},
        *folders.pop(""),
        *({folder.capitalize(): pages} for folder, pages in folders.items()),
        {"API reference": list(reference)},
        {"Examples": list(examples)},
        "benchmarks/README.md",
    ]
    return files


def on_page_markdown(markdown, page, **_):
    """Redirect the links of a page from their targets in the repository to those in the site."""
    folder = posixpath.dirname(page.file.src_uri)
    source_folder = folder if page.file.generated_by else posixpath.join("docs", folder)

    def redirect(link):
        target = site_path(posixpath.normpath(posixpath.join(source_folder, link[0])))
        return posixpath.relpath(target, folder or ".")

    parts = CODE.split(markdown)
    parts[::2] = [LINK.sub(redirect, prose) for prose in parts[::2]]
    return "".join(parts)


def site_path(path):
    """Where a file of the repository is in the site."""
    if path == "examples":
        return "examples/index.md"
    return re.sub(r"^(examples/.*)\.py$", r"\1.md", path.removeprefix("docs/"))


def example_pages():
    """An index of the examples, and a page with the code of each."""
    pages = {"examples/index.md": "# Examples\n\n"}
    for path in sorted(ROOT.glob("examples/[!_]*.py")):
        code = path.read_text("utf-8")
        summary = code.splitlines()[0].strip('"')
        pages["examples/index.md"] += f"- [{path.name}]({path.name}): {summary}\n"
        pages[f"examples/{path.stem}.md"] = f"# {path.name}\n\n```python\n{code}```\n"
    return pages


def reference_pages():
    """An index, and a page for each family of optimizers, each exported module and the rest."""
    groups = defaultdict(dict, core={})
    for name in js.__all__:
        value = getattr(js, name)
        if inspect.ismodule(value):
            groups[name] = {f"{name}.{inner}": getattr(value, inner) for inner in value.__all__}
        else:
            groups[value.__module__.split(".")[1] if is_algorithm(value) else "core"][name] = value

    pages = {"reference/index.md": OVERVIEW}
    for group, exports in groups.items():
        title = group.capitalize()
        links = (f"[`{name}`]({group}.md#{anchor(name)})" for name in exports)
        pages["reference/index.md"] += f"## {title}\n\n{', '.join(links)}\n\n"
        entries = (entry(name, value) for name, value in exports.items())
        pages[f"reference/{group}.md"] = "\n".join([f"# {title}\n", *entries])
    return pages


def is_algorithm(value):
    return inspect.isclass(value) and js.Optimizer in value.__mro__[1:]


def anchor(name):
    return name.lower().replace(".", "")


def entry(name, value):
    """The heading, the signature and the docstring of one export."""
    if isinstance(value, enum.EnumType):
        call, options = "", "show_if_no_docstring: true"
    else:
        # Only the core makes these, and only the core calls the methods of those.
        returned = value in (js.Optimizer, js.Result, js.State)
        internal = is_algorithm(value) or value.__module__.startswith("jaxstoch.problem")
        call = "" if returned else f"```python\n{signature(name, value)}\n```\n\n"
        options = f"members: {'false' if internal else 'null'}"
    return f"## {name}\n\n{call}::: jaxstoch.{name}\n    options:\n      {options}\n"


def signature(name, value):
    """A call with its defaults. It is read at run time, when dataclasses have their fields."""
    found = inspect.signature(value)
    parameters = [each.replace(annotation=each.empty) for each in found.parameters.values()]
    call = f"js.{name}{inspect.Signature(parameters)}"
    return textwrap.fill(call, 80, subsequent_indent="    ", break_on_hyphens=False)
