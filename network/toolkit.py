"""EPANET 2.3.5's toolkit, called through ctypes. No other module calls it.

Names are those of its C API, less `EN_`. A function takes the project first, returns what C would write
through pointers, and raises EpanetError for an error. Warnings are dropped: callers judge the solution.

Only what flowmod uses is bound; add more as epanet2_2.h and epanet2_enums.h have them.
"""

import ctypes
import os
import sys
from collections.abc import Callable
from typing import Any

from flowmod.errors import JobError
from flowmod.network.toolkit_library import load_library

FIRST_ERROR = 100  # lower codes are warnings
TEXT_BYTES = 256  # more than any ID, title or message has

# The letters of a signature: int, long, double, string, array of doubles, pointer to an int.
_C_TYPES: dict[str, Any] = {
    "i": ctypes.c_int,
    "l": ctypes.c_long,
    "d": ctypes.c_double,
    "s": ctypes.c_char_p,
    "a": ctypes.POINTER(ctypes.c_double),
    "p": ctypes.POINTER(ctypes.c_int),
}


class EpanetError(JobError):
    """An error code of the toolkit, with its text."""


_library = load_library()


def _check(code: int) -> None:
    if code > FIRST_ERROR:
        _library.EN_geterror(code, text := ctypes.create_string_buffer(TEXT_BYTES), TEXT_BYTES - 1)
        raise EpanetError(text.value.decode())


def _bind(name: str, inputs: str, outputs: str = "") -> Callable[..., Any]:
    """A C function, by the letters of its inputs and of its outputs."""
    function = _library[f"EN_{name}"]
    buffers = [ctypes.c_char * TEXT_BYTES if letter == "s" else _C_TYPES[letter] for letter in outputs]
    pointers = [_C_TYPES[letter] if letter == "s" else ctypes.POINTER(_C_TYPES[letter]) for letter in outputs]
    function.argtypes = [ctypes.c_void_p, *(_C_TYPES[letter] for letter in inputs), *pointers]

    def call(*arguments: Any) -> Any:
        results = [buffer() for buffer in buffers]
        _check(function(*(a.encode() if isinstance(a, str) else a for a in arguments), *results))
        values = [
            r.value.decode("utf-8", "replace") if isinstance(r.value, bytes) else r.value for r in results
        ]
        return values if len(values) > 1 else values[0] if values else None

    # Most calls set or get one number, and these two take a quarter of the time.
    def set_numbers(*arguments: Any) -> None:
        if code := function(*arguments):
            _check(code)

    def get_number(*arguments: Any) -> Any:
        if code := function(*arguments, result := buffers[0]()):
            _check(code)
        return result.value

    return call if "s" in inputs + outputs or len(outputs) > 1 else get_number if outputs else set_numbers


def _bind_all(name: str, counted: int, outputs: str) -> Callable[[ctypes.c_void_p], list[Any]]:
    """A C function of an index, for every node or link: several times as fast as a call for each."""
    function = _library[f"EN_{name}"]

    def read(project: ctypes.c_void_p) -> list[Any]:
        count = getcount(project, counted)
        buffers = [ctypes.create_string_buffer(TEXT_BYTES) if s == "s" else _C_TYPES[s]() for s in outputs]
        pointers, values = [ctypes.byref(buffer) for buffer in buffers], []
        for index in range(1, count + 1):
            if code := function(project, index, *pointers):
                _check(code)
            for buffer in buffers:
                values.append(buffer.value)
        return [value.decode("utf-8", "replace") for value in values] if outputs == "s" else values

    return read


def createproject() -> ctypes.c_void_p:
    _check(_library.EN_createproject(ctypes.byref(project := ctypes.c_void_p())))
    return project


def doubleArray(count: int) -> Any:
    return (ctypes.c_double * count)()


def intArray(count: int) -> ctypes.Array[ctypes.c_int]:
    return (ctypes.c_int * count)()


def open(project: ctypes.c_void_p, inp: str, report: str, output: str) -> None:
    _check(_library.EN_open(project, *map(_file_name, (inp, report, output))))


def saveinpfile(project: ctypes.c_void_p, inp: str) -> None:
    _check(_library.EN_saveinpfile(project, _file_name(inp)))


def setlinktype(project: ctypes.c_void_p, link: int, kind: int, action: int) -> int:
    """Returns the link's new index."""
    _check(_library.EN_setlinktype(project, ctypes.byref(index := ctypes.c_int(link)), kind, action))
    return index.value


def _file_name(path: str) -> bytes:
    """C opens files on Windows by the system's code page, and not by UTF-8."""
    return path.encode("mbcs", "replace") if sys.platform == "win32" else os.fsencode(path)


deleteproject = _bind("deleteproject", "")
getlinkvalues = _bind("getlinkvalues", "ia")
getnodevalues = _bind("getnodevalues", "ia")
addcontrol = _bind("addcontrol", "iidid", "i")
addcurve = _bind("addcurve", "s")
adddemand = _bind("adddemand", "idss")
addlink = _bind("addlink", "siss", "i")
addnode = _bind("addnode", "si", "i")
addpattern = _bind("addpattern", "s")
close = _bind("close", "")
closeH = _bind("closeH", "")
deletecontrol = _bind("deletecontrol", "i")
deletelink = _bind("deletelink", "ii")
deletenode = _bind("deletenode", "ii")
deleterule = _bind("deleterule", "i")
getbasedemand = _bind("getbasedemand", "ii", "d")
getcontrol = _bind("getcontrol", "i", "iidid")
getcontrolenabled = _bind("getcontrolenabled", "ip")
getcoord = _bind("getcoord", "i", "dd")
getcount = _bind("getcount", "i", "i")
getcurveindex = _bind("getcurveindex", "s", "i")
getcurvelen = _bind("getcurvelen", "i", "i")
getcurvevalue = _bind("getcurvevalue", "ii", "dd")
getdemandmodel = _bind("getdemandmodel", "", "iddd")
getdemandpattern = _bind("getdemandpattern", "ii", "i")
getelseaction = _bind("getelseaction", "ii", "iid")
getheadcurveindex = _bind("getheadcurveindex", "i", "i")
getlinkid = _bind("getlinkid", "i", "s")
getlinkindex = _bind("getlinkindex", "s", "i")
getlinknodes = _bind("getlinknodes", "i", "ii")
getlinktype = _bind("getlinktype", "i", "i")
getlinkvalue = _bind("getlinkvalue", "ii", "d")
getnodeid = _bind("getnodeid", "i", "s")
getnodeindex = _bind("getnodeindex", "s", "i")
getnodetype = _bind("getnodetype", "i", "i")
getnodevalue = _bind("getnodevalue", "ii", "d")
getnumdemands = _bind("getnumdemands", "i", "i")
getoption = _bind("getoption", "i", "d")
getpatternid = _bind("getpatternid", "i", "s")
getpatternlen = _bind("getpatternlen", "i", "i")
getpatternvalue = _bind("getpatternvalue", "ii", "d")
getpremise = _bind("getpremise", "ii", "iiiiiid")
getpumptype = _bind("getpumptype", "i", "i")
getrule = _bind("getrule", "i", "iiid")
getruleID = _bind("getruleID", "i", "s")
getruleenabled = _bind("getruleenabled", "ip")
getstatistic = _bind("getstatistic", "i", "d")
getthenaction = _bind("getthenaction", "ii", "iid")
gettimeparam = _bind("gettimeparam", "i", "l")
gettitle = _bind("gettitle", "", "sss")
getvertex = _bind("getvertex", "ii", "dd")
getvertexcount = _bind("getvertexcount", "i", "i")
initH = _bind("initH", "i")
nextH = _bind("nextH", "", "l")
openH = _bind("openH", "")
runH = _bind("runH", "", "l")
setbasedemand = _bind("setbasedemand", "iid")
setcontrol = _bind("setcontrol", "iiidid")
setcontrolenabled = _bind("setcontrolenabled", "ii")
setcurvevalue = _bind("setcurvevalue", "iidd")
setdemandpattern = _bind("setdemandpattern", "iii")
setelseaction = _bind("setelseaction", "iiiid")
setflowunits = _bind("setflowunits", "i")
setheadcurveindex = _bind("setheadcurveindex", "ii")
setlinknodes = _bind("setlinknodes", "iii")
setlinkvalue = _bind("setlinkvalue", "iid")
setnodevalue = _bind("setnodevalue", "iid")
setoption = _bind("setoption", "id")
setpattern = _bind("setpattern", "iai")
setpipedata = _bind("setpipedata", "idddd")
setpremisevalue = _bind("setpremisevalue", "iid")
setqualtype = _bind("setqualtype", "isss")
setruleenabled = _bind("setruleenabled", "ii")
setstatusreport = _bind("setstatusreport", "i")
settankdata = _bind("settankdata", "idddddds")
setthenaction = _bind("setthenaction", "iiiid")
settimeparam = _bind("settimeparam", "il")
settitle = _bind("settitle", "sss")
solveH = _bind("solveH", "")

# EN_NodeProperty
ELEVATION = 0
BASEDEMAND = 1
PATTERN = 2
EMITTER = 3
TANKLEVEL = 8
DEMAND = 9
HEAD = 10
PRESSURE = 11
QUALITY = 12
TANKDIAM = 17
VOLCURVE = 19
MINLEVEL = 20
MAXLEVEL = 21
CANOVERFLOW = 26
EMITTERFLOW = 29
LEAKAGEFLOW = 30
DEMANDFLOW = 31
FULLDEMAND = 32

# EN_LinkProperty
DIAMETER = 0
LENGTH = 1
ROUGHNESS = 2
MINORLOSS = 3
INITSTATUS = 4
INITSETTING = 5
FLOW = 8
VELOCITY = 9
STATUS = 11
SETTING = 12
ENERGY = 13
LINKPATTERN = 15
PUMP_STATE = 16
PUMP_EFFIC = 17
PUMP_POWER = 18
PUMP_ECURVE = 20
PUMP_ECOST = 21
PUMP_EPAT = 22
LINK_INCONTROL = 23
GPV_CURVE = 24
PCV_CURVE = 25
LEAK_AREA = 26
LEAK_EXPAN = 27

# EN_TimeParameter
DURATION = 0
HYDSTEP = 1
PATTERNSTEP = 3
PATTERNSTART = 4
REPORTSTEP = 5
REPORTSTART = 6
STARTTIME = 10

# EN_AnalysisStatistic
ITERATIONS = 0
RELATIVEERROR = 1

# EN_CountType
NODECOUNT = 0
TANKCOUNT = 1
LINKCOUNT = 2
PATCOUNT = 3
CONTROLCOUNT = 5
RULECOUNT = 6

# EN_NodeType
JUNCTION = 0
RESERVOIR = 1
TANK = 2

# EN_LinkType
CVPIPE = 0
PIPE = 1
PUMP = 2
PRV = 3
PSV = 4
PBV = 5
FCV = 6
TCV = 7
GPV = 8
PCV = 9

# EN_LinkStatusType
CLOSED = 0
OPEN = 1

# EN_QualityType
NONE = 0

# EN_HeadLossType
HW = 0
DW = 1
CM = 2

# EN_FlowUnits
CFS = 0
GPM = 1
MGD = 2
IMGD = 3
AFD = 4
LPS = 5
LPM = 6
MLD = 7
CMH = 8
CMD = 9
CMS = 10

# EN_PressUnits
PSI = 0
KPA = 1
METERS = 2

# EN_DemandModel
PDA = 1

# EN_Option
TRIALS = 0
ACCURACY = 1
EMITEXPON = 3
DEMANDMULT = 4
HEADLOSSFORM = 7
GLOBALEFFIC = 8
GLOBALPRICE = 9
GLOBALPATTERN = 10
DEMANDCHARGE = 11
SP_GRAVITY = 12
SP_VISCOS = 13
UNBALANCED = 14
DEMANDPATTERN = 23
EMITBACKFLOW = 24
PRESS_UNITS = 25

# EN_ControlType
TIMER = 2
TIMEOFDAY = 3

# EN_InitHydOption
NOSAVE = 0
INITFLOW = 10

# EN_PumpType
CONST_HP = 0

# EN_ActionCodeType
UNCONDITIONAL = 0
CONDITIONAL = 1

# EN_StatusReport
NO_REPORT = 0

# EN_RuleObject
R_NODE = 6

# EN_RuleVariable
R_LEVEL = 3
R_PRESSURE = 4
R_TIME = 9

# EN_RuleStatus
R_IS_OPEN = 1
R_IS_CLOSED = 2

# Special values
SET_CLOSED = -10000000000.0
SET_OPEN = 10000000000.0

# Not of the C API. Each gives one flat list.
all_node_ids = _bind_all("getnodeid", NODECOUNT, "s")
all_node_types = _bind_all("getnodetype", NODECOUNT, "i")
all_link_ids = _bind_all("getlinkid", LINKCOUNT, "s")
all_link_types = _bind_all("getlinktype", LINKCOUNT, "i")
all_link_nodes = _bind_all("getlinknodes", LINKCOUNT, "ii")
