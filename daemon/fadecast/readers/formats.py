"""The cyclers, each as a column map. A new cycler is a new entry in FORMATS.

Names are patterns for a heading's key: lower case, with its unit, spaces and punctuation removed, so that
`Test_Time(s)` and `TEST TIME [s]` are both `testtime`. Earlier names win. A format's own names are tried
before the COMMON ones.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

COMMON = {
    "date": "unixtime datetime timestamp dateandtime absolutetime realtime systime systemtime epoch date datum",
    "time": "testtime totaltime runtime elapsedtime elapsed time t zeit",
    "step_time": "steptime",
    "current": "current cellcurrent batterycurrent currentmeasured cur curr i strom",
    "voltage": "voltage cellvoltage batteryvoltage terminalvoltage voltagemeasured potential vol u v spannung",
    "temperature": r"surfacetemp(erature)?(t?\d+)? (cell|battery)temp(erature)?\d* temperature(cell|measured)"
    r" (aux)?temp(eratur|erature)?(t?\d+)? t\d*",
    "ambient": r"(ambient|environment|chamber)temp(erature)? temperaturechamber evtemp tenv",
    "state": "state status mode steptype stepname",
    "cell": "cell cellid cellname battery batteryid channel",
}


@dataclass(frozen=True, slots=True)
class Format:
    name: str
    marks: str  # it is this format if any heading has one of these keys
    names: Mapping[str, str] = field(default_factory=dict)
    units: Mapping[str, str] = field(default_factory=dict)  # where a heading gives none
    month_first: bool = False  # its software writes 05/03/2021 for 3 May, in any country
    start_label: str | None = None  # the line above the table that dates elapsed time zero
    id_pattern: str = r"[^.]*"  # the part of the file's name that is the cell id


_AMPS_AND_SECONDS = {"current": "A", "time": "s", "step_time": "s"}

FORMATS = (
    Format(
        "Battery Archive",
        marks="environmenttemperature",
        id_pattern=r".*(?=_timeseries)|[^.]*",  # its names hold C-rates such as 0.5-1C
    ),
    Format(
        "Landt",
        marks="datetimeisostring channelindex",
        names={"date": "datetimeisostring"},
        month_first=True,
    ),
    Format(
        "Maccor",  # Landt's text export copies this layout
        marks="dpttime rec amphr mamphr",
        names={
            "date": "dpttime",
            "time": "testtime test",
            "step_time": "steptime step",
            "current": "amps mamps",
            "voltage": "volts mvolts",
            "temperature": r"temp\d+ logtemp\d+ aux\d+",
            "state": "state md",
        },
        units={"current": "A"},
        month_first=True,
        start_label="date of test|started",
    ),
    Format(
        "Neware",
        marks="cumulativetime chgcap dchgcap relativetime recordid realtime totaltime 数据序号 记录序号 工步类型",
        names={
            "date": "date absolutetime realtime 绝对时间 日期",
            "time": "totaltime cumulativetime 总时间 测试时间",
            "step_time": "relativetime time 相对时间 时间",
            "current": "电流",
            "voltage": "电压",
            "temperature": r"t\d+ auxchtu\d+t 温度",
            "state": "工步类型 状态",
        },
    ),
    Format(
        "Arbin",
        marks="datapoint chargecapacity",
        names={"temperature": r"auxtemperature\d* temperature\d*"},
        units=_AMPS_AND_SECONDS,
        month_first=True,
    ),
    Format(
        "BioLogic",
        marks="ecell ewe ewece eweece",
        names={"voltage": "ecell eweece ewe"},
        month_first=True,
        start_label="acquisition started on",
    ),
    Format("Novonix", marks="circuittemperature stepposition", start_label="started"),
    Format(
        "Basytec",
        marks="dataset tstep tset",
        names={"step_time": "tstep", "state": "command"},
        start_label="start of test",
    ),
)
BATTERY_DATA_FORMAT = Format("Battery Data Format", marks="")  # known by how it writes its units
OTHER = Format("table", marks="")
