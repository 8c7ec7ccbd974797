"""navsvc.h and example.c, for a library."""

import textwrap
from collections.abc import Iterator
from importlib import resources
from string import Template

from navsvc.library.interface import FUNCTIONS, RESULTS, STRUCTURES
from navsvc.library.memory import Image
from protocols.messages import MODES, VERDICTS
from protocols.release import VERSION


def _comment(text: str, indent: str = "") -> Iterator[str]:
    if text:
        yield indent + "/* " + f"\n{indent} * ".join(textwrap.wrap(text, 104 - len(indent))) + " */"


def _declarations() -> Iterator[str]:
    yield "enum navsvc_result {"
    for at, (name, about) in enumerate(RESULTS.items()):
        yield from _comment(about, "    ")
        yield f"    NAVSVC_{name} = {-at}{',' * (at < len(RESULTS) - 1)}"
    yield "};\n"
    for kind, names in (("mode", MODES), ("verdict", VERDICTS)):
        listed = ",\n".join(f"    NAVSVC_{kind.upper()}_{name.upper()}" for name in names)
        yield f"enum navsvc_{kind}s {{\n{listed}\n}};\n"
    for name, (layout, about) in STRUCTURES.items():
        yield from _comment(about)
        yield "typedef struct {"
        for field in layout.names or ():
            shape = "".join(f"[{size}]" for size in layout[field].shape)
            yield f"    {'double' if layout[field].base.kind == 'f' else 'int64_t'} {field}{shape};"
        yield f"}} navsvc_{name};\n"
    for function in FUNCTIONS:
        yield from _comment(function.about)
        yield f"int navsvc_{function.name}({', '.join(('navsvc *nav', *function.parameters))});"


def _filled(name: str, **values: object) -> str:
    return Template(resources.files(__package__).joinpath(name).read_text(encoding="utf-8")).substitute(
        values
    )


def header(image: Image, target: str, stack_bytes: int) -> str:
    return _filled(
        "navsvc.h.in",
        version=VERSION,
        target=target,
        memory_bytes=image.layout.itemsize,
        saved_bytes=image.saved.itemsize,
        stack_bytes=stack_bytes,
        period_ns=image.config.filter.period_ns,
        arrivals=image.sizes.arrivals,
        history=image.sizes.slots,
        closed_loop=int(bool(image.config.policy)),
        degrees=", ".join(map(str, image.degrees)),
        declarations="\n".join(_declarations()),
    )


def example(fixes: list[tuple[int, list[float]]], end_ns: int, end_m: list[float]) -> str:
    """`fixes` are times with Earth-fixed states. At `end_ns` the satellite is at `end_m`."""
    rows = ",\n".join(
        f"    {{{time_ns}LL, {{{', '.join(f'{one:.4f}' for one in state)}}}}}" for time_ns, state in fixes
    )
    return _filled("example.c.in", fixes=rows, end_ns=end_ns, end_m=", ".join(f"{one:.4f}" for one in end_m))
