"""Finds the place and the cause in Numba's report of a failed compile, which can run to hundreds of lines."""

import linecache
import re
from pathlib import Path
from types import FunctionType

import numba

_NOT_THE_USERS = (Path(__file__).parents[1], Path(numba.__file__).parent)
_PLACE = re.compile(r'File "(.+?)", line (\d+)|During: .* at (.+?) \((\d+)\)|Raised from (.+?) \((\d+)')
_NO_MEANING = re.compile(r"No implementation of function .*\s+>>> (.*)")
_JARGON = {
    r"Failed in \w+ mode pipeline \(step: .*?\)": "",
    r"Small\((\d+),\)": r"vector of \1",
    r"Small\((\d+), (\d+)\)": r"\1×\2 matrix",
    r"\b(of type )?Record_\w+": "record",
    r"Literal\[\w+\]\((.*?)\)": r"\1",
    r"\b(float|int)64\b": "number",
    r"Untyped global name ('\w+').*function.*": r"\1 is not a kernel; put @kernel above it",
    r"Unknown attribute ('\w+') record": r"there is no field \1",
    r"Cannot cast (.*?) to (.*?):.*": r"cannot store a \1 in a \2",
}


def diagnosis(error: Exception, function: FunctionType) -> str:
    """The file and line of the user's code that is nearest the fault, the cause, and that line's text."""
    report = re.sub(r"\x1b\[[\d;]*m", "", str(error))
    # The report unwinds from the innermost call outwards.
    places = [[part for part in found if part] for found in _PLACE.findall(report)]
    own = [place for place in places if not any(map(Path(place[0]).resolve().is_relative_to, _NOT_THE_USERS))]
    file, line = [*own, *places, [function.__code__.co_filename, function.__code__.co_firstlineno]][0]
    if undefined := re.search(r"name '(\w+)' is not defined", report):  # Numba gives no place for this one.
        uses = (n for n, text in enumerate(linecache.getlines(file), 1) if re.search(rf"\b{undefined[1]}\b", text))
        line = next(uses, line)
    return f"{file}, line {line}: {_cause(report)}\n    {linecache.getline(file, int(line)).strip()}".rstrip()


def _cause(report: str) -> str:
    innermost = re.split(r"raised a specific error:\s+\w+:", report)[-1]
    if "must be Sets" in innermost:  # The last of Numba's own meanings of an operator, which tells nothing.
        return _cause(_NO_MEANING.search(report[report.rindex("No implementation of") :])[0])  # type: ignore[index]
    innermost = _NO_MEANING.sub(r"a kernel cannot compute \1", innermost)
    for jargon, plain in _JARGON.items():
        innermost = re.sub(jargon, plain, innermost)
    return innermost.strip().partition("\n")[0][:300]
