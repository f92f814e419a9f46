"""The checks of the programs that read or change files: plain readers and writers, find, grep, sed, cp and mv."""

import posixpath
import re
from collections.abc import Sequence
from itertools import takewhile

from genie_mesh.governance.checks.workspace.problem import UNKNOWN_OPTION, UNSAFE_GLOB, Problem
from genie_mesh.governance.checks.workspace.program_options import Options
from genie_mesh.governance.checks.workspace.scope import HERE, Scope
from genie_mesh.governance.checks.workspace.shell_words import WILDCARD, Word

_CHECKSUM = Options("btz", "binary text tag")
_HEAD = "bytes= lines= quiet silent verbose"
READERS = {
    "cat": Options("AbeEnstTuv", "show-all number number-nonblank squeeze-blank show-ends show-tabs", any_name=True),
    "cmp": Options("bi=ln=s", "print-bytes bytes= quiet silent verbose"),
    "comm": Options("123z", "total check-order nocheck-order output-delimiter="),
    "cut": Options("b=c=d=f=nsz", "bytes= characters= delimiter= fields= complement only-delimited output-delimiter="),
    "diff": Options(
        "qscC=uU=yW=ptTrNx=iEZbwBI=ad",
        """brief context? unified? side-by-side width= suppress-common-lines recursive new-file exclude= ignore-case
        ignore-all-space ignore-space-change ignore-blank-lines strip-trailing-cr text color? no-dereference""",
    ),
    "du": Options(
        "0abcd=hkmsSt=x", "all apparent-size bytes total max-depth= human-readable summarize exclude=", any_name=True
    ),
    "file": Options("bhikLN", "brief mime mime-type mime-encoding"),
    "head": Options("#c=n=qvz", _HEAD, any_name=True),
    "ls": Options(
        "1aAbBcCdfFgGhiI=klmnNopqQrRsStuUvw=xX",
        """all almost-all classify? color? directory full-time group-directories-first hide= human-readable ignore=
        inode recursive reverse size sort= time= time-style=""",
        any_name=True,
    ),
    "md5sum": _CHECKSUM,
    "nl": Options("b=i=n=ps=v=w=", "body-numbering= number-format= number-separator= number-width=", any_name=True),
    "od": Options("A=j=N=t=w?abcdovx"),
    "paste": Options("d=s", "delimiters= serial"),
    "readlink": Options("efmn", "canonicalize"),
    "realpath": Options("emqs"),
    "sha1sum": _CHECKSUM,
    "sha256sum": _CHECKSUM,
    "sort": Options(
        "bcCdfghik=MnrRst=uVz",
        "ignore-case numeric-sort human-numeric-sort reverse version-sort key= stable field-separator= unique",
    ),
    "stat": Options("c=Lt", "format= printf= terse dereference", any_name=True),
    "tac": Options(any_name=True),
    "tail": Options("#c=fFn=qs=vz", _HEAD + " follow? retry", any_name=True),
    "tree": Options("aCdDfFhiI=L=npP=rstuJ", "dirsfirst noreport prune gitignore du charset= filelimit="),
    "uniq": Options("cdDf=is=uw=z", "count repeated ignore-case unique skip-fields= skip-chars= check-chars="),
    "wc": Options("cmlLw", "bytes chars lines max-line-length words", any_name=True),
}
WRITERS = {
    "mkdir": Options("pv", "parents verbose"),
    "tee": Options("ai", "append"),
    "touch": Options("acm", "no-create"),
}


def check_reader(name: str, words: Sequence[Word], scope: Scope) -> None:
    operands = READERS[name].parse(words).operands
    if name == "uniq" and (len(operands) > 1 or any(word.glob for word in operands)):
        raise Problem(UNKNOWN_OPTION)  # The second operand is the file that it writes.
    if not operands and name in ("ls", "du", "tree"):
        scope.read(HERE)
    for word in operands:
        scope.read(word)


def check_writer(name: str, words: Sequence[Word], scope: Scope) -> None:
    for word in WRITERS[name].parse(words).operands:
        scope.write(word)
        if name == "mkdir" and ".." in word.text.split("/"):
            raise Problem(UNKNOWN_OPTION)  # It also creates the folders that `..` steps back out of.


_FIND_ALONE = frozenset(
    """( ) ! -not -a -and -o -or -print -print0 -ls -prune -quit -empty -depth -xdev -readable -writable -executable
    -true -false -daystart""".split()
)
_FIND_WITH_VALUE = frozenset(
    """-name -iname -path -ipath -wholename -regex -iregex -regextype -type -maxdepth -mindepth -size -mtime -mmin
    -ctime -cmin -atime -amin -newermt -perm -user -group -printf""".split()
)


def check_find(words: Sequence[Word], scope: Scope) -> None:
    """Accept an expression that only tests and prints."""
    roots = list(takewhile(lambda word: not word.text.startswith(("-", "(", "!")), words))
    expression = words[len(roots) :]
    if any(word.glob for word in expression) or any(word.glob and WILDCARD.match(word.text) for word in roots):
        raise Problem(UNSAFE_GLOB)
    rest = iter(expression)
    for word in rest:
        if word.text == "-newer":
            scope.read(next(rest, HERE))
        elif word.text in _FIND_WITH_VALUE:
            next(rest, None)
        elif word.text not in _FIND_ALONE:
            raise Problem(UNKNOWN_OPTION)
    for root in roots or [HERE]:
        scope.read(root)


_SEARCH = """regexp= fixed-strings ignore-case word-regexp line-regexp invert-match max-count= line-number with-filename
    no-filename only-matching quiet text files-with-matches files-without-match count before-context= after-context=
    context= null no-messages line-buffered byte-offset """
_GREP = Options(
    "#EFGPe=iwxzsvm=bnHhoqaIrRLlcTZB=A=C=U",
    _SEARCH + "extended-regexp perl-regexp recursive include= exclude= exclude-dir= binary-files= color? colour?",
    any_name=True,
)
_RG = Options(
    "0aA=B=C=ce=Fg=HiIlm=M=nNopPqr=sSt=T=uUvwx",
    _SEARCH
    + """files glob= iglob= type= type-not= type-list hidden no-ignore no-ignore-vcs smart-case case-sensitive heading
    no-heading no-line-number column vimgrep json multiline multiline-dotall pcre2 max-depth= max-columns= max-filesize=
    count-matches sort= sortr= stats trim replace= color= pretty""",
)
_JQ = Options("acCejMnrRsS", "compact-output raw-output raw-input null-input slurp sort-keys exit-status tab indent=")
# These read the environment, which holds credentials, or load other files.
_JQ_OUTSIDE = re.compile(r"(?<![.\w])(?:env|ENV|import|include|modulemeta)\b")


def check_grep(words: Sequence[Word], scope: Scope) -> None:
    arguments = _GREP.parse(words)
    files = _files(arguments.operands, has_pattern=not arguments.values("-e", "--regexp"))
    for word in files or ([HERE] if arguments.values("-r", "-R", "--recursive") else []):
        scope.read(word)


def check_rg(words: Sequence[Word], scope: Scope) -> None:
    arguments = _RG.parse(words)
    for word in _files(arguments.operands, has_pattern=not arguments.values("-e", "--regexp", "--files")) or [HERE]:
        scope.read(word)


def check_jq(words: Sequence[Word], scope: Scope) -> None:
    operands = _JQ.parse(words).operands
    if operands and _JQ_OUTSIDE.search(operands[0].text):
        raise Problem(UNKNOWN_OPTION)
    for word in _files(operands, has_pattern=True):
        scope.read(word)


def _files(operands: list[Word], *, has_pattern: bool) -> list[Word]:
    """The first operand of grep, rg or jq may be a pattern or a filter, and not a file."""
    if has_pattern and operands and operands[0].glob:
        raise Problem(UNSAFE_GLOB)  # The shell could replace it by another pattern, followed by files.
    return operands[1:] if has_pattern else operands


_SED = Options("ne=Ersuzi?", "quiet silent expression= regexp-extended separate in-place?")
_BACKUP_SUFFIXES = ("", ".bak", ".orig")
# What may stand before a `w` command, or before the `w` flag of a substitution.
_BEFORE_A_WRITE = re.compile(r"(?:.*[^A-Za-z])?[gpiI]*|(?:.*[^A-Za-z])?s(.).*\1.*\1[gpiI]*")
_MAX_NAME_CHARS = 200


def _regex(end: str) -> str:
    # Versions of sed disagree on a delimiter or a backslash inside brackets, so neither is accepted there.
    return rf"(?:[^{end}\\\[\n]|\\[^\n]|\[\^?+(?:\[:[a-z]+:\]|[^\]{end}\\\[\n])++\])*+"


_ADDRESS = rf"(?:[+~]?[0-9]++(?:~[0-9]++)?|\$|/{_regex('/')}/I?)"
_RANGE = rf"(?:{_ADDRESS}(?: *+, *+{_ADDRESS})?)? *+!? *+"
_SUBSTITUTE = "|".join(rf"s[{end}]{_regex(end)}[{end}](?:[^{end}\\\n]|\\[^\n])*+[{end}][gpiI0-9]*+" for end in "/|#,@:")
_COMMAND = rf"{_RANGE}(?:[pdq=lnN]|{_SUBSTITUTE}) *+"
_BLOCK = rf"{_RANGE}\{{(?: *+{_COMMAND}(?:;|(?=\}})))++ *+\}} *+"
_SED_SCRIPT = re.compile(rf"(?: *+(?:{_COMMAND}|{_BLOCK})(?:[;\n]|\Z))++ *+")


def check_sed(words: Sequence[Word], scope: Scope) -> None:
    """Accept a script that only selects, substitutes and prints, also if it edits files in place."""
    # BSD sed takes the backup suffix as a word of its own, which is empty for none.
    is_bsd = [word.text for word in words[:2]] == ["-i", ""]
    arguments = _SED.parse([words[0], *words[2:]] if is_bsd else words)
    suffixes = arguments.values("-i", "--in-place")
    if any(each not in _BACKUP_SUFFIXES for each in suffixes) or (is_bsd and arguments.values("-n")):
        raise Problem(UNKNOWN_OPTION)
    scripts, files = arguments.values("-e", "--expression"), arguments.operands
    if files and not scripts:
        if files[0].glob:
            raise Problem(UNSAFE_GLOB)
        scripts, files = [files[0].text], files[1:]
    if not all(_SED_SCRIPT.fullmatch(script) for script in scripts):
        raise Problem("uses a sed script that is not known to only print or substitute")
    if not suffixes:
        for word in files:
            scope.read(word)
        return
    for word in files:
        for suffix in {"", *suffixes}:
            scope.write(Word(word.text + suffix, word.glob))
    if files and not is_bsd:
        _check_as_script(files[0].text, scope)


def _check_as_script(name: str, scope: Scope) -> None:
    """BSD sed reads the script after `-i` as the suffix, and then runs the first file's name as the script."""
    if len(name) > _MAX_NAME_CHARS:
        raise Problem(UNKNOWN_OPTION)
    for found in re.finditer("w(?=.)", name):
        if _BEFORE_A_WRITE.fullmatch(name[: found.start()]) and not scope.may_write(name[found.end() :]):
            raise Problem(UNKNOWN_OPTION)


_CP = Options("finprRv", "force no-clobber recursive verbose")
_MV = Options("finv", "force no-clobber verbose")
# No mode sets a user id, or lets other users write.
_CHMOD_MODE = re.compile(r"[ugoa]*\+x|u\+[rwx]+|[ugoa]+-[rwx]+|0?[4-7][045][045]")


def check_cp(words: Sequence[Word], scope: Scope) -> None:
    arguments = _CP.parse(words)
    for source, copy in _placed(arguments.operands, scope):
        scope.read(source)
        if arguments.values("-r", "-R", "--recursive"):
            scope.require_plain_tree(source, must_exist=True)
            scope.require_plain_tree(copy)


def check_mv(words: Sequence[Word], scope: Scope) -> None:
    for source, _ in _placed(_MV.parse(words).operands, scope):
        scope.write(source)
        scope.require_plain_tree(source)


def check_chmod(words: Sequence[Word], scope: Scope) -> None:
    if len(words) < 2 or not _CHMOD_MODE.fullmatch(words[0].text):
        raise Problem(UNKNOWN_OPTION)
    for word in Options().parse(words[1:]).operands:
        scope.write(word)


def _placed(operands: list[Word], scope: Scope) -> list[tuple[Word, Word]]:
    """Check the destination both as a new name and as a folder. Return each source with its place in that folder."""
    if len(operands) < 2:
        raise Problem(UNKNOWN_OPTION)
    *sources, destination = operands
    scope.write(destination)
    placed = []
    for source in sources:
        name = posixpath.basename(source.text.rstrip("/"))
        paths = (scope.workspace.normalise(source.text, folder) for folder in scope.folders)
        if name in ("", ".", "..") or any(path in scope.workspace.folders for path in paths):
            raise Problem("moves or copies all that a folder holds, which may include protected files")
        place = Word(posixpath.join(destination.text, name), glob=source.glob)
        scope.write(place)
        placed.append((source, place))
    return placed
