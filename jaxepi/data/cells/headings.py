"""What the name of a column says that it holds."""

import re

from jaxepi.data.names import words

TIME_ROLES = {
    "date": "dates?|fecha|data|datum|daterep|datetime|timestamp",
    "day": "days?|dias?|giorno|jour|tag|doy",
    "time": "times?|t|tiempo",
    "week": "weeks?|wk|yearweek|woy|semanas?|se|semaine|settimana|woche|kw",
    "month": "months?|mes|mois|monat",
    "year": "years?|yr|ano|anio|annee|anno|jahr",
}
# Words are often run together: "epiweek", "weekofyear".
_BEFORE = "iso|epi|mmwr|cdc|cal|calendar|kalender|melde|report|onset|surveillance|flu"
_AFTER = "ofyear|oftheyear|num|number|no|nr|id|index|ending"
_ROLES = {
    role: re.compile(rf"(?:{_BEFORE})?(?:{names})(?:{_AFTER})?")
    for role, names in TIME_ROLES.items()
}
# "cases per day" and "deaths to date" are counts, not times.
_NOT_TIME = re.compile(r"per|por|to|cases|casos|deaths|total|average|avg|mean|of")

_PLACE = re.compile(
    r"\b(countr(y|ies)\w*|territor\w+|nation|continent|(sub)?regi(on|ao)[ea]?s?|state|provin\w+"
    r"|count(y|ies)|districts?|distrito|city|town|village|municip\w+|borough|parish|prefecture"
    r"|canton|commune|comuna|depart[ae]?ment\w*|division|governorate|oblast|ward|zone|places?"
    r"|area(name|code)?|locations?|locality|site|jurisdiction|geo(id|graphy)?|admin?\d|nuts\d?"
    r"|fips|iso ?(\d|code)|zip|postcode|[lu]tla|hospital|facility|school|pais|pays|estado|uf"
    r"|ent(idad)?|ccaa|ciudad|(bundes)?land|(land)?kreis|gemeente|kommune)\b"
)
_AGE_OR_SEX = re.compile(r"\b(ages?|age(group|grp|band|cat)|edad|idade|alter\w*|sex[oe]?|gender)\b")
_KIND_OF = re.compile(r"\b(type|level|status|disease|adjust\w+|indicator|measure|metric|source)\b")
_NUMBERED = r"( ?(id|no|nr|num|number|index))?"
_REPLICATE = re.compile(
    r"(\w+ )?(replic(at|ation|ate|a)|rep|repeat|repetition|run|trial|experiment|sim|simulation"
    rf"|iteration|reali[sz]ation){_NUMBERED}"
)
_IDENTIFIER = re.compile(r"(\w+ )?u?id|id \w+|(case|patient|record) ?(id|no|nr|num|number)")
_TRAIT = re.compile(r"(age|edad|idade|alter)( (in )?(years?|yrs?))?|sex[oe]?|gender")
_CODE = re.compile(r"(\w+ )?(fips|zip|code|postcode)|lat(itude)?|long?|longitude")


def time_role(name: str) -> str | None:
    """The kind of time: "date", "day", "time", "week", "month" or "year"."""
    parts = words(name)
    if not 0 < len(parts) <= 5 or parts[0].isdecimal() or "dayofweek" in "".join(parts):
        return None
    for role, pattern in _ROLES.items():
        if any(map(pattern.fullmatch, parts)):
            is_count = not pattern.fullmatch(parts[0]) and any(map(_NOT_TIME.fullmatch, parts))
            return None if is_count else role
    return None


def label_role(name: str) -> str | None:
    """How a column sorts rows: into a "replicate", "stratum", "measure" or "level" of places.

    Strata are the parts of a population that add up to it: places, ages and sexes.
    """
    said = " ".join(words(name))
    if re.fullmatch(r"(indicator|measure|metric|variable|units?)( name)?", said):
        return "measure"
    if re.search(r"\b(area|geo\w*|region|location) (type|level)", said):
        return "level"
    if (_PLACE.search(said) or _AGE_OR_SEX.search(said)) and not _KIND_OF.search(said):
        return "stratum"
    return "replicate" if _REPLICATE.fullmatch(said) else None


def number_role(name: str) -> str | None:
    """What numbers that count nothing are: an "identifier", a person's "trait" or a "code"."""
    roles = {"identifier": _IDENTIFIER, "trait": _TRAIT, "code": _CODE}
    return next(
        (role for role, form in roles.items() if form.fullmatch(" ".join(words(name)))), None
    )
