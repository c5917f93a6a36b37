"""Reading the README and the docs: their blocks, command lines, code spans and links."""

import re
import shlex
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).parents[2]
PAGES = {
    p.relative_to(ROOT).as_posix(): p for p in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
}
_FENCED = re.compile(r"(?ms)^( *)(```+|~~~+) *(\S*)[^\n]*\n(.*?)^ *\2 *$")
_SPAN = re.compile(r"`([^`\n]+)`")


@dataclass(frozen=True)
class Block:
    language: str
    text: str
    line: int  # of its opening fence

    def lines(self):
        """Of a shell: continued lines joined, and comments left out."""
        joined = re.sub(r" *\\\n *", " ", self.text).splitlines()
        return [line for own in joined if (line := re.sub(r"(^|\s)#.*", "", own).strip())]


@dataclass(frozen=True)
class Command:
    words: list[str]
    piped: bool  # whether it reads what the one before it wrote
    reads: str | None
    writes: str | None


def blocks(path):
    text = path.read_text()
    return [
        Block(m[3], re.sub(rf"(?m)^{m[1]}", "", m[4]), text.count("\n", 0, m.start()) + 1)
        for m in _FENCED.finditer(text)
    ]


def commands(line):
    """The commands of a line, which may use `|`, `&&`, `<` and `>`, and no more of the shell."""
    unquoted = re.sub(r"'[^']*'", "", line).replace("&&", "")
    assert not re.search(r"[$`*;&()]|\|\||<<|>>|\d>", unquoted), f"too much shell in: {line}"
    lexer = shlex.shlex(line, posix=True, punctuation_chars=True)
    lexer.whitespace_split = True
    tokens, words, files, piped = iter([*lexer, "&&"]), [], {}, False
    for token in tokens:
        if token in ("<", ">"):
            files[token] = next(tokens)
        elif token in ("|", "&&"):
            yield Command(words[words[0] == "./run" :], piped, files.get("<"), files.get(">"))
            words, files, piped = [], {}, token == "|"
        else:
            words.append(token)


def prose(path):
    return _FENCED.sub("", path.read_text())


def spans(path):
    return [span.replace(r"\|", "|") for span in _SPAN.findall(prose(path))]


def links(path):
    """The targets that are no URL."""
    targets = re.findall(r"\]\(([^)\s]+)[^)]*\)", _SPAN.sub("", prose(path)))
    return [target for target in targets if not re.match(r"[a-z]+:", target)]


def anchors(path):
    """As GitHub makes them from headings. A repeated one is numbered."""
    titles = re.findall(r"(?m)^#+ (.*)", re.sub(r"\]\([^)]*\)", "", prose(path)))
    counts = Counter(re.sub(r"[^\w -]", "", t.strip().lower()).replace(" ", "-") for t in titles)
    return {f"{name}-{n}" if n else name for name, count in counts.items() for n in range(count)}


def leanbeat_arguments(words):
    """Of `leanbeat ...` or `python -m compress.prune ...`; None for another program."""
    match words:
        case ["leanbeat", *rest] | ["python", "-m", "leanbeat", *rest]:
            return rest
        case ["python", "-m", module, *_] if module.startswith("measure."):
            return None
        case ["python", "-m", module, *rest] if (ROOT / module.partition(".")[0]).is_dir():
            source = (ROOT / f"{module.replace('.', '/')}.py").read_text()
            [command] = re.findall(r'run_as\("(\w+)"\)', source)
            return [command, *rest]
    return None
