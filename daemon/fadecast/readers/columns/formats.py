"""The cyclers, each as a column map. A new cycler is a new entry in FORMATS.

Names are patterns for a heading's key: lower case, with its unit, spaces and punctuation removed, so that
`Test_Time(s)` and `TEST TIME [s]` are both `testtime`. Earlier names win. A format's own names are tried
before the COMMON ones. A sheet is of the format whose typical keys it has most of.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

_TEMPERATURE = "temp(erature?|eratura)?"
_BATTERY = "(cell|bat|batt|battery|pack)"
_DISCHARGE = "(discharged?|discharging|disch|dischg|dchg?|dis|dsg|dchrg|entlade|decharge|descarga|out)"
_KIND = (
    "(cycle|cell|battery|measured|actual|remaining|reversible|full|checkup|rpt|spec?|specific|gravimetric|areal|norm"
)
_KIND += "|normali[sz]ed|rel|relative|ratio|true|real|fullcharge)*"
_CAPACITY = f"{_KIND}(capacity|capacities|capa?|q|m?ah|kapazitat|capacidade?|capacite){_KIND}"

COMMON = {
    "date": "unixtime datetime timestamp dateandtime absolutetime realtime systime systemtime epoch date datum"
    " (date)?time(stamp)?(utc|local) fecha lastchanged lastupdated 日期",
    "time": "testtime totaltime runtime prog(ram)?time elapsedtime elapsed time t zeit timeelapsed"
    " seconds|secs|minutes|hours|hrs|millis|milliseconds tempo|tiempo|temps|tijd|tid|czas|时间",
    "step_time": "steptime",
    "current": "current cellcurrent batterycurrent currentmeasured cur curr i strom"
    f" ({_BATTERY}|measured)current (i|current){_BATTERY} m?amps|amperes?|milliamps|ma"
    " corrente|corriente|courant|stroom|stromstarke|prad|电流",
    "voltage": "voltage cellvoltage batteryvoltage terminalvoltage voltagemeasured potential vol u v spannung"
    f" ({_BATTERY}|measured|bus)voltage ([uve]|voltage){_BATTERY} m?volts?|millivolts|mv e"
    " tensao|tension|tensione|voltaje|voltagem|spanning|napiecie|电压",
    # Probes, by where they are: on the cell, somewhere unstated, and in the air around it.
    "own_probe": rf"surface{_TEMPERATURE}(t?\d+)? {_BATTERY}{_TEMPERATURE}\d* temperature(cell|measured)"
    rf" {_BATTERY}?(surface|skin|can|case|body){_TEMPERATURE}.* (t|{_TEMPERATURE})({_BATTERY}|surf|surface)\d*"
    f" (x|volume)averaged(cell)?{_TEMPERATURE}",
    "temperature": rf"(aux)?{_TEMPERATURE}(t?\d+)? t\d* 温度 logtemp\d+ logtemp.+ (thermocouple|thermistor|ntc)\d*",
    "ambient": rf"(ambient|amb|environment|chamber|room){_TEMPERATURE} {_TEMPERATURE}(chamber|ambient)"
    " evtemp tenv tamb",
    "state": "(step|work|working|charge|cell|battery|test)?(state|status|mode) steptype stepname",
    "cell": "cell cellid cellname battery batteryid channel",
    "step": "step(index|number|no|id)? 工步(号|序号)",
    # The rest are those of a capacity table.
    "cycle": "cycles?(index|number|num|no|nr|id|count)? cycs? (total|numberof|noof|n)cycles?"
    " efc|fec|equivalent(full)?cycles zyklus|zyklen|ciclos?|循环(号|序号|次数)?",
    "capacity": f"{_KIND}{_DISCHARGE}{_CAPACITY}(m?ah)? {_CAPACITY}(of)?({_DISCHARGE}|d)(m?ah)? dcap"
    f" m?ahout|amphoursdischarge|放电比?容量 {_CAPACITY}(m?ah)?|m?amphrs?|比?容量 {_DISCHARGE}"
    f" soh|stateofhealth|health|{_DISCHARGE}?(capacity|cap)?retention(rate)?|容量保持率",
    "day": "days? (age|ageing|aging|storage|elapsed|test|calendar)(time|days?)? weeks?|years?|tage? months?"
    " (time|age|storage)(weeks|months|years)",
    "specimen": "(cell|batt?|battery|sample|specimen|replicate|channel)(id|name|no|nr|num|number|label|key|index)?"
    " (pack|module|device|vehicle)(id|name|no|number)? serial(number|no)? sn barcode name id label zelle",
    "row_date": "(end|test|checkup|rpt|measurement)(date|time|datetime|unix) (start|oneset)(date|time|datetime)",
    "throughput": "(ah|charge|capacity|total|cumulative)?throughput",
    "group": "group(name|id)? (test)?condition gruppe",
    "checkup": "(is)?(checkup|reference|rpt|fulldischarge)",
}


@dataclass(frozen=True, slots=True)
class Format:
    """How one cycler's exports are recognised, and how they differ from the common case."""

    name: str
    typical: str  # of its headings; none for a sheet from no known cycler
    names: Mapping[str, str] = field(default_factory=dict)  # by role
    units: Mapping[str, str] = field(default_factory=dict)  # where a heading gives none
    fewest_keys: int = 1  # of the typical ones; more, where each of them is common
    plain_keys: str = "-"  # keys that would be too vague without a unit, but not here
    month_first: bool = False  # its software writes 05/03/2021 for 3 May, in any country
    start_label: str | None = None  # the line above the table that dates elapsed time zero, if it has its own
    id_pattern: str = r"[^.]*"  # the part of the file's name that is the cell id


SHARED_KEYS = {"totaltime", "realtime", "datapoint", "chargecapacity", "rec"}  # several cyclers use these
_AMPS_AND_SECONDS = {"current": "A", "time": "s", "step_time": "s"}

FORMATS = (
    Format(
        "Battery Archive",
        typical="environmenttemperature",
        id_pattern=r".*(?=_timeseries)|[^.]*",  # its names hold C-rates such as 0.5-1C
    ),
    Format(
        "Landt",
        typical="datetimeisostring channelindex",
        names={"date": "datetimeisostring"},
        month_first=True,
    ),
    Format(
        "Maccor",  # Landt's text export copies this layout
        typical="dpttime rec amphr mamphr ahout",
        names={
            "date": "dpttime",
            "time": "testtime test",
            "step_time": "steptime step",
            "current": "amps mamps",
            "voltage": "volts mvolts",
            "temperature": r"temp\d+ logtemp\d+ aux\d+",
            "state": "state md",
            "cycle": "cyc cyclec cyclep",
        },
        units={"current": "A", "capacity": "Ah"},
        month_first=True,
        start_label="date of test|started",
    ),
    Format(
        "Bitrode",
        typical="loopcounter1 loopcounter2 loopcounter3 dataacquisitionflag amphourscharge amphoursdischarge",
        names={"temperature": r"temperaturea\d+"},
        units=_AMPS_AND_SECONDS | {"capacity": "Ah"},
        month_first=True,
        start_label="test date",
    ),
    Format(
        "PEC",
        typical="reasoncode loadontime positionstarttime cyclechargetime cycledischargetime",
        month_first=True,
        start_label="start time",
    ),
    Format(
        "Neware",
        typical="cumulativetime chgcap dchgcap relativetime recordid realtime totaltime 数据序号 记录序号 工步类型",
        names={
            "date": "date absolutetime realtime 绝对时间 日期",
            "time": "totaltime cumulativetime 总时间 测试时间",
            "step_time": "relativetime time 相对时间 时间",
            "current": "电流",
            "voltage": "电压",
            "temperature": r"t\d+ auxchtu\d+t 温度",
            "state": "工步类型 状态",
        },
        plain_keys=r"t\d+",
    ),
    Format(
        "Arbin",
        typical="datapoint chargecapacity vmaxoncycle",
        names={"temperature": r"auxtemperature\d* temperature\d*"},
        units=_AMPS_AND_SECONDS | {"capacity": "Ah"},
        month_first=True,
    ),
    Format(
        "BioLogic",
        typical="ecell ewe ewece eweece nschanges controlchanges counterinc qqo",
        names={"voltage": "ecell eweece ewe"},
        month_first=True,
        start_label="acquisition started on",
    ),
    Format("Novonix", typical="circuittemperature stepposition", start_label="started"),
    Format(
        "Basytec",
        typical="dataset tstep tset",
        names={"step_time": "tstep", "state": "command"},
        start_label="start of test",
    ),
    Format(
        "Gamry",
        typical="vf ierange tstart",
        names={"current": "im", "voltage": "vf", "capacity": "charge"},
        plain_keys="t",
        units=_AMPS_AND_SECONDS,
        month_first=True,
        start_label=r"\bdate\W+label",
    ),
    Format(
        "Digatron",  # as its tests are published for MATLAB
        typical="timestamp ah wh power batterytemp chambertemp",
        fewest_keys=5,
        month_first=True,
    ),
    Format("NASA", typical="currentload voltageload currentcharge voltagecharge", units=_AMPS_AND_SECONDS),
)
BATTERY_DATA_FORMAT = Format("Battery Data Format", typical="")  # known by how it writes its units
OTHER = Format("table", typical="")
