"""Find a ratings table's header, and which column says what."""

import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

from iqa_jax.databases.tables import sheets
from iqa_jax.errors import UsageError, UserError, check_choice
from iqa_jax.images.archives import File
from iqa_jax.labels import LEVELS

# The usual headers of each role, the most telling first, without case or punctuation.
HEADERS = {
    "image": "path filepath imagepath imgpath distpath filename imagename imgname imagefile "
    "distimg distname distortedimage distorted image img file photo picture name sourceid "
    "imageid imgid id",
    "score": "mos dmos meanopinionscore meanscore meanrating averagescore averagerating "
    "qualityscore score quality rating mean average avg grade label",
    "sos": "sos std sd stddev stdev standarddeviation mosstd dmosstd mossd scorestd stdmos sigma",
    "histogram": "histogram hist counts distribution",
    "vote": "vote votes ratings scores opinion opinionscore",
    "rater": "rater raterid subject subjectid observer observerid participant participantid user "
    "userid worker workerid annotator annotatorid voter ratername username judge reviewer "
    "evaluator assessor respondent",
    "reference": "referencepath refpath referenceimage refimg refimage refname reference ref "
    "referenceid refid original scene content group",
    "type": "distortiontype disttype dsttype distortion type",
    "level": "distortionlevel distlevel dstlev level",
    "split": "split set subset partition",
    "count": "n count ctotal",
}
_VOTES = "(?:vote|rating|rater|score|subject|observer|participant|response|opinion|annotation)"
# Matched against headers with their brackets, since "rating (count)" is no rating.
_COUNT = rf"(?:n|no|nr|num|number|count|total|#)(?:of)?{_VOTES}s|{_VOTES}s?count|{_VOTES}sn"
_MEAN, _QUALITY = "(?:mean|avg|average|median|overall|final)", "(?:score|rating|grade|vote|mos)s?"
_NUMBERED = {
    "histogram": r"(?:c|n|h|p|count|counts|votes|bin|hist|prob)?(\d+)",
    "vote": r"(?:rater|subject|observer|participant|user|annotator|grade|vote)(\d+)",
}
_EXAMPLE = '--config.data.columns="image=File,score=Average"'

Roles = dict[str, list[int]]


class Table(NamedTuple):
    sheet: sheets.Sheet  # the rows below the header
    header: list[str]
    roles: Roles  # the columns of each role
    named: dict[str, str]  # what the user said of them

    @property
    def missing_codes(self) -> list[str]:
        return re.split(r"\s*[,;]\s*", self.named["missing"]) if "missing" in self.named else []

    def cells(self, row: sheets.Row, role: str) -> list[str]:
        return [row.cells[i] if i < len(row.cells) else "" for i in self.roles.get(role, [])]

    def cell(self, row: sheets.Row, role: str) -> str:
        return next(iter(self.cells(row, role)), "")

    def title(self, role: str) -> str:
        """The role's first header, without case or punctuation."""
        return plain(self.header[self.roles[role][0]]) if role in self.roles else ""

    def __str__(self) -> str:
        names = {role: [self.header[i] for i in found] for role, found in self.roles.items()}
        spans = {r: f"{n[0]}..{n[-1]}" if len(n) > 1 else n[0] for r, n in names.items()}
        return ", ".join(f"{role} from '{span}'" for role, span in spans.items())


def squeezed(header: str) -> str:
    """Without case or spacing, of which underscores are a kind."""
    return re.sub(r"[\s_]", "", header).casefold()


def plain(header: str) -> str:
    """Without case, punctuation or what follows in brackets."""
    return re.sub(r"[\W_]", "", re.sub(r"(?<=\w)\s*[(\[].*", "", header)).casefold()


def readings(file: File, columns: str = "") -> list[Table]:
    """The ways to read `file` as ratings: one for each sheet, or for each code page that fits.

    `columns` names columns by header or number, as in "image=File,score=3,histogram=a..e,split=".
    Its item "missing=-1,999" gives the codes for no vote.
    """
    said = _parse(columns)
    named = {role: header for role, header in said.items() if role in HEADERS}
    found: dict[tuple[str, str], Table] = {}
    every = list(sheets.sheets(file))
    for search in (_with_header, _without_header):
        for sheet in every:
            for table in search(sheet, named):
                found.setdefault((sheet.name, sheet.encoding), table._replace(named=said))
        if found:
            return list(found.values())
    rows = [row.cells for sheet in every for row in sheet.rows[:5]]
    if not rows:
        raise UserError(f"{file.path} is empty. It needs a header, and a row for each image.")
    raise UserError(
        f"{file.path}: found no header with {columns or 'an image column and a score column'}; it "
        f"has {', '.join(map(repr, max(rows, key=len)[:12]))}. Call them 'image' and 'mos', or "
        f"name or number them, as in {_EXAMPLE}; for a column from each rater, vote=FIRST..LAST."
    )


def _parse(columns: str) -> dict[str, str]:
    named = {}
    for item in filter(None, re.split(r",\s*(?=\w+\s*=)", columns.strip())):
        role, equals, header = item.partition("=")
        if not equals:
            raise UsageError(f"data.columns takes ROLE=HEADER pairs, as in {_EXAMPLE}.")
        role = {"mos": "score", "path": "image", "std": "sos"}.get(role.strip(), role.strip())
        check_choice("role in data.columns", role, [*HEADERS, "missing"])
        named[role] = header.strip()
    return named


def _with_header(sheet: sheets.Sheet, named: dict[str, str]) -> Iterator[Table]:
    by_number = all(re.fullmatch(r"[\d.]*", wanted) for wanted in named.values())
    for index, (_, header) in enumerate(sheet.rows[:50]):
        numbers = [sheets.number(cell) for cell in header if sheets.is_number(cell)]
        grades = len(numbers) > 2 and all(b - a == 1 for a, b in itertools.pairwise(numbers))
        if named and by_number and numbers and not grades:
            return  # this is data already
        roles = _roles(header, named)
        if roles and "image" in roles and roles.keys() & {"score", "histogram", "vote"}:
            below = [row for row in sheet.rows[index + 1 :] if row.cells != header]
            yield Table(sheet._replace(rows=below), header, roles, named)
            return


def _without_header(sheet: sheets.Sheet, named: dict[str, str]) -> Iterator[Table]:
    first = sheet.rows[0].cells if sheet.rows else []
    numeric = [sheets.is_number(cell) for cell in first]
    if not named and sorted(numeric) == [False, True]:
        named = {"image": str(numeric.index(False) + 1), "score": str(numeric.index(True) + 1)}
    header = [f"column {index + 1}" for index in range(len(first))]
    roles = _roles(header, named)
    if any(numeric) and roles and "image" in roles and len(roles) > 1:
        yield Table(sheet, header, roles, named)


def _roles(header: list[str], named: dict[str, str]) -> Roles | None:
    names = [plain(cell) for cell in header]
    roles: Roles = {}
    for role, wanted in named.items():
        ends = [_locate(end.strip(), header) for end in wanted.split("..")] if wanted else []
        if -1 in ends:
            return None
        step = 1 if not ends or ends[0] <= ends[-1] else -1
        roles[role] = list(range(ends[0], ends[-1] + step, step)) if ends else []
    taken = {index for found in roles.values() for index in found}
    counts = [i for i, cell in enumerate(header) if i not in taken and _is_count(cell)]
    names = [name * (i not in counts) for i, name in enumerate(names)]
    if counts and "count" not in named:
        roles["count"] = counts[:1]
    for role in [role for role in HEADERS if role not in roles]:
        taken = {index for found in roles.values() for index in found}
        roles[role] = _usual(role, [name * (i not in taken) for i, name in enumerate(names)])
    if "score" not in named and not (roles["score"] or roles["vote"] or roles["histogram"]):
        roles["score"] = mean_column(header)
    for role in ("image", "score") if roles["image"] and roles["score"] else ():
        rivals = {names[roles[role][0]]}
        rivals |= {"mos", "dmos"} if rivals == {"mos"} else set()
        clash = [header[i] for i, name in enumerate(names) if name in rivals]
        if role not in named and len(clash) > 1:
            raise UserError(
                f"The columns {' and '.join(map(repr, clash))} could each be the {role}. Name or "
                f'number the right one, as in --config.data.columns="{role}={roles[role][0] + 1}".'
            )
    return {role: found for role, found in roles.items() if found}


def _is_count(header: str) -> bool:
    return bool(re.fullmatch(_COUNT, re.sub(r"[^\w#]|_", "", header).casefold()))


def mean_column(header: list[str]) -> list[int]:
    """The column of means under a rarer header, such as `avg_rating`, if just one has such."""
    pattern = rf"{_MEAN}(?:of|opinion|quality|user)?{_QUALITY}|{_QUALITY}{_MEAN}|{_MEAN}quality"
    found = [i for i, cell in enumerate(header) if re.fullmatch(pattern, plain(cell))]
    found = [i for i in found if "median" not in plain(header[i])] or found
    return found if len(found) == 1 else []


def _locate(wanted: str, header: list[str]) -> int:
    for same in (str.casefold, squeezed, plain):
        if same(wanted) in (names := [same(cell) for cell in header]):
            return names.index(same(wanted))
    return int(wanted) - 1 if wanted.isdecimal() and int(wanted) <= len(header) else -1


def _usual(role: str, names: list[str]) -> list[int]:
    if role == "histogram" and set(LEVELS) <= set(names):
        return [names.index(level) for level in LEVELS]
    if role in _NUMBERED:
        matches = [re.fullmatch(_NUMBERED[role], name) for name in names]
        numbered = sorted((int(match[1]), i) for i, match in enumerate(matches) if match)
        numbers = [number for number, _ in numbered]
        if len(numbers) > 1 and numbers == list(range(numbers[0], numbers[0] + len(numbers))):
            return [index for _, index in numbered]
    return next(([names.index(name)] for name in HEADERS[role].split() if name in names), [])
