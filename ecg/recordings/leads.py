"""Which of a file's signals is the ECG, going by their names."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence

from leanbeat.ecg.recordings.signal import Request, mv_per

_ECG = (  # ECG100C and ECGBIT are Biopac's and BITalino's amplifiers
    r"e[ck]g(\d{0,2}|\d{3}[a-e]|bit)|ele[ck]tro[ck]ardiogra\w{1,4}|экг|心电图?|心電[図圖]"
)
_ELECTRODES = re.compile(r"(?i)(?<![a-z])(?:e[ck]g[ _])?(LA|LL|V[x\d])[-_ ](RA|LA|RL|WCT)(?![a-z])")
_LIMB_LEADS = {"LA RA": "i", "LL RA": "ii", "LL LA": "iii"}
_LEAD = r"(ml)?i{1,3}|d(i{1,3}|[123])|av[rlf]|m?v\d?r?|v[xyz]|(mcl|cm|cc|cs)\d?"
LEAD_WORD = r"leads?|ableitung|d[eé]rivation|derivaci[oó]n|derivazione|derivação|afleiding"
UNIT_WORD = r"units?|einheit|unit[éà]|unidade?|eenheid|enhet"
_FILLER = rf"{LEAD_WORD}|raw|[mμu]v|(milli|micro)?volts?"
_TIME = (
    r"\w*(time(?!series)|stamp|zeit)\w*|date|datum|t|ts|temps|tiempo|tempo|tijd|elapsed"
    r"|время|时间|時間"
)
_TIME_UNIT = r"[mnuμ]?s|m?sec(ond)?s?|(milli|micro|nano)s(ec(ond)?s?)?"
_PLAIN = (
    r"(ch|chan|channel|col|column|lead|a|x)?\d{0,2}|signals?|sig|data|val|values?|samples?|adc"
    r"|voltage|amplitude"
)
_SENSOR = (
    r"(pleth|ppg|rsp|bvp|e[eomg]g|eda|gsr|acc|gyr|mag[nxyz]|temp|s[ap]o2|co2|press|airflow|thor|abd"
    r"|snor|batt)\w*|(abp|art|pap|cvp|icp|n?i?bp|[fcpot]p?)[\dz]?|flow|ambient"
)
_DERIVED = (  # not the ECG itself, even with ECG in its name
    r"(resp|annot|mark|event|label|qual|trig)\w*|hrv?|bpm|rri?|ibi|pulse|heartrate|rate|r?peaks?"
    r"|qrs|beats?|(status|state|flags?|l?off|leadoff)\d*|index|idx|id|nseq|counter|age|sex"
)
_RATE = r"(.*\.|ecg_)?(fs|sr|srate|sfreq|hz|samp[a-z]*[ _]?(rate|freq[a-z]*))([ _]?\(?hz\)?|hertz)?"
_SHOWN = 16  # names in a message


def _words(name: str) -> list[str]:
    """`heartRate` is two words, and `milliSec` one."""
    name = re.sub(r"(?<=[a-z]{3})(?<![Mm]illi)(?<![Mm]icro)(?<![Nn]ano)(?=[A-Z])", " ", name)
    return re.findall(r"[^\W_]+", name.casefold())


def has_word(name: str, pattern: str) -> bool:
    return any(re.fullmatch(pattern, word) for word in _words(name))


def _core(name: str) -> str:
    """`ECG Lead II (mV)` is `ii`, and so is the lead between its electrodes, `LL-RA`."""
    if (pair := _ELECTRODES.search(name)) and (
        own := f"{pair[1]} {pair[2]}".upper()
    ) in _LIMB_LEADS:
        return _LIMB_LEADS[own]
    words = _words(re.sub(r"(?i)[(\[]\W*([muµμ] )?V\W*[)\]]", "", name))
    return "".join(word for word in words if not re.fullmatch(f"{_ECG}|{_FILLER}", word))


def unit_in(name: str) -> float | None:
    """Millivolts in the unit of a name such as `ecg [uV]` or `voltage_V`."""
    words = _words(re.sub(r"(?i)\b([muµμ]) v\b", r"\1v", name))
    if words == ["v"] or re.search(r"(?i)(lead|ecg) v$", name):
        return None
    return next(filter(None, map(mv_per, reversed(words))), None)


def is_time(name: str) -> bool:
    return has_word(name, _TIME) or bool(re.fullmatch(_TIME_UNIT, "".join(_words(name))))


def is_rate(name: str) -> bool:
    return bool(re.fullmatch(_RATE, name, re.IGNORECASE))


def is_other(name: str) -> bool:
    sensor = has_word(name, _SENSOR) and not has_word(name, _ECG)  # `EEG EKG1-REF` is an ECG
    return sensor or has_word(name, _DERIVED) or is_time(name) or is_rate(name)


def is_ecg(name: str) -> bool:
    named = has_word(name, f"{_ECG}|leads?\\d*") or re.fullmatch(_LEAD, _core(name))
    return bool(named) and not is_other(name)


def impersonal(name: str) -> str:
    """A column or variable may be named for the wearer, so only the field's own words pass."""
    known = f"{_ECG}|{_LEAD}|{_FILLER}|{_PLAIN}"
    words = _words(name)
    numbers = sum(word.isdigit() for word in words)
    if numbers < 2 and all(re.fullmatch(known, word) for word in words):
        return " ".join(name.split())[:40]
    if pair := _ELECTRODES.search(name):
        return pair[0]
    return "ECG" if has_word(name, _ECG) and is_ecg(name) else ""


def choose(
    request: Request,
    names: Sequence[str],
    barred: Collection[int] = (),
    shown: Sequence[str] | None = None,
) -> int:
    """Where the ECG is in `names`. Those at `barred` are no signals; messages use `shown`."""
    places = [place for place in range(len(names)) if place not in barred]
    if not places:
        raise request.refusal("holds no signal: give a recording of an ECG")
    labels = {place: f"{place + 1} {(shown or names)[place]}".strip() for place in places}
    listing = ", ".join(list(labels.values())[:_SHOWN]) + ", ..." * (len(places) > _SHOWN)

    def named(lead: str) -> list[int]:
        exact = [place for place in places if _words(names[place]) == _words(lead) != []]
        return exact or [
            place for place in places if _core(names[place]) == _core(lead) != "" and ecg(place)
        ]

    def ecg(place: int) -> bool:
        return is_ecg(names[place])

    def mentioning(lead: str) -> list[int]:
        """The only signal that has these words among those of its name, such as `CH2`."""
        words = f" {' '.join(_words(lead))} "
        found = [place for place in places if words in f" {' '.join(_words(names[place]))} "]
        return found if len(found) == 1 and re.search(r"[^\W\d]", lead) and not mv_per(lead) else []

    if request.lead is not None:
        numbered = [place for place in places if str(place + 1) == request.lead.strip()]
        exact = [place for place in places if names[place] == request.lead]
        if found := exact or numbered or named(request.lead) or mentioning(request.lead):
            return found[0]
        raise request.refusal(
            f"has no lead {request.lead}: give --lead a number or a name among {listing}"
        )
    if found := [*(p for lead in request.preferred for p in named(lead)), *filter(ecg, places)]:
        return found[0]
    unknown = [place for place in places if not is_other(names[place])]
    if len(unknown) != 1:
        raise request.refusal(
            f"has no signal that is named as an ECG: choose with --lead among {listing}"
        )
    if len(places) > 1:
        request.warn(f"names no ECG, and signal {labels[unknown[0]]} is read: --lead picks another")
    return unknown[0]
