"""Reading from ELF objects how much flash and RAM they take."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

from elftools.common.construct_utils import ULEB128
from elftools.elf.constants import SH_FLAGS
from elftools.elf.elffile import ELFFile
from elftools.elf.relocation import RelocationSection
from elftools.elf.sections import Section, SymbolTableSection

from leanbeat.base.errors import LeanbeatError

# The relocations of calls and tail calls. Any other that names a function takes its address.
_CALLS = {"EM_X86_64": {4}, "EM_AARCH64": {282, 283}, "EM_ARM": {10, 28, 29, 30, 51}}
# What an x86 frame may take beyond its stated size: a return address, alignment, the red zone.
_X86_UNSTATED = 8 + 64 + 128
_LIBC_ALLOWANCE = 64  # for the frame of memcpy, memmove or memset, which are not in the object


@contextmanager
def _opened(path: Path) -> Iterator[ELFFile]:
    with path.open("rb") as stream:
        yield ELFFile(stream)


def _kind(section: Section) -> str | None:
    flags = section["sh_flags"]
    if not flags & SH_FLAGS.SHF_ALLOC:
        return None
    if flags & SH_FLAGS.SHF_EXECINSTR:
        return "code"
    if not flags & SH_FLAGS.SHF_WRITE:
        return "constants"
    return "zeroed" if section["sh_type"] == "SHT_NOBITS" else "initialised"


def _symbols(elf: ELFFile) -> SymbolTableSection:
    table = elf.get_section_by_name(".symtab")
    assert isinstance(table, SymbolTableSection)
    return table


def section_bytes(path: Path) -> Counter[str]:
    """Of "code", "constants", and the variables that start "initialised" or "zeroed"."""
    sizes: Counter[str] = Counter()
    with _opened(path) as elf:
        for section in elf.iter_sections():
            if kind := _kind(section):
                sizes[kind] += section["sh_size"]
    return sizes


def symbol_bytes(path: Path, name: str) -> int:
    with _opened(path) as elf:
        [size] = (each["st_size"] for each in _symbols(elf).iter_symbols() if each.name == name)
    return int(size)


def _frames(elf: ELFFile) -> dict[int, int]:
    """The bytes of each function's frame, by the number of its section."""
    unstated = _X86_UNSTATED if elf["e_machine"] == "EM_X86_64" else 0
    return {
        section["sh_link"]: unstated + ULEB128("size").parse(section.data()[elf.elfclass // 8 :])
        for section in elf.iter_sections()
        if section.name == ".stack_sizes"
    }


def _references(elf: ELFFile, functions: set[int]) -> Iterator[tuple[int, int, bool]]:
    """(the section that refers, the function that it refers to, whether that is a call)"""
    homes = [symbol["st_shndx"] for symbol in _symbols(elf).iter_symbols()]
    names = {index: elf.get_section(index).name.removeprefix(".text") for index in functions}
    for section in elf.iter_sections():
        if not isinstance(section, RelocationSection):
            continue
        source = elf.get_section(section["sh_info"])
        if not _kind(source) or source.name.startswith((".eh_frame", ".ARM.exidx")):
            continue
        for relocation in section.iter_relocations():
            home = homes[relocation["r_info_sym"]]
            # A function's own jump tables refer to it too.
            if home in functions and source.name != f".rodata{names[home]}":
                call = relocation["r_info_type"] in _CALLS[elf["e_machine"]]
                yield section["sh_info"], home, call


def stack_bound(path: Path) -> int:
    """The most stack that a call into this object can take.

    It needs -ffunction-sections and -fstack-size-section. The bound is the deepest chain of
    direct calls, plus the deepest from each function whose address is taken: with no recursion,
    each of those is on the stack at most once.
    """
    calls, pointed_at = defaultdict(set), set()
    with _opened(path) as elf:
        frames = _frames(elf)
        for index, section in enumerate(elf.iter_sections()):
            if _kind(section) == "code" and section["sh_size"] and index not in frames:
                raise LeanbeatError(f"the stack has no bound: {section.name} has no fixed frame")
        for source, function, call in _references(elf, set(frames)):
            if call:
                calls[source].add(function)
            elif source != function:
                pointed_at.add(function)

    depths = dict(frames)
    try:
        for function in TopologicalSorter(calls).static_order():
            depths[function] += max((depths[callee] for callee in calls[function]), default=0)
    except CycleError as error:
        raise LeanbeatError("the stack has no bound: a function calls itself") from error
    direct = max((depths[function] for function in frames.keys() - pointed_at), default=0)
    return direct + sum(depths[function] for function in pointed_at) + _LIBC_ALLOWANCE
