"""Seeded random expressions of a given type, over the columns of one row of edge values."""

from random import Random

COLUMNS = {
    "int": {"i": "7", "ni": "-12", "zero": "0", "top": "2147483647", "ui": "NULL"},
    "bigint": {"l": "9007199254740993", "nl": "-3"},
    "tinyint": {"b": "100"},
    "double": {"x": "2.675", "nx": "-1234.5", "nan": "'NaN'", "nz": "'-0.0'", "ux": "NULL"},
    "float": {"f": "0.1"},
    "decimal(9,2)": {"m": "19.99", "nm": "-0.05"},
    "decimal(30,12)": {"w": "123456789012.000000000125"},
    "string": {"s": "'Grüße, Welt'", "e": "''", "digits": "'42'", "padded": "' a b '", "us": "NULL"},
    "date": {"d": "'2024-02-29'", "od": "'1969-12-31'", "ud": "NULL"},
    "timestamp": {"ts": "'2024-03-31 23:59:59.999999'", "ots": "'1969-07-20 20:17:40.5'"},
    "boolean": {"yes": "true", "ub": "NULL"},
    "array<int>": {"list": "array(3, NULL, 1)", "none": "array()"},
}
KINDS = {
    "integer": ["int", "bigint", "tinyint"],
    "number": ["int", "bigint", "double", "float", "decimal(9,2)", "decimal(30,12)"],
    "text": ["string"],
    "time": ["date", "timestamp"],
    "test": ["boolean"],
    "array": ["array<int>"],
}
CONSTANTS = {
    "integer": ["1", "2", "-3", "10L", "0"],
    "number": ["1", "2.5", "-0.125", "1e3", "3L", "0.5F"],
    "text": ["'a'", "'e, W'", "'12'", "' '"],
    "time": ["DATE '2000-01-31'", "TIMESTAMP '2024-02-29 12:00:00'"],
    "test": ["true", "false"],
    "array": ["array(1, 2)"],
}
# A name in braces is a random expression of that kind, and `{same}` is of the form's own kind.
FOR_ANY_KIND = [
    "CASE WHEN {test} THEN {same} ELSE {same} END",
    "coalesce({same}, {same})",
    "if({test}, {same}, NULL)",
    "nullif({same}, {same})",
    "greatest({same}, {same})",
]
FORMS = {
    "integer": """{same} + {same} | {same} * {same} | {same} - {same} | {same} % {same} | {same} div {same}
        | pmod({same}, 7) | {same} & {same} | {same} ^ {same} | abs({same}) | length({text}) | hash({number}, {text})
        | CAST({number} AS int) | try_cast({text} AS bigint) | year({time}) | dayofweek({time}) | size({array})
        | datediff({time}, {time}) | instr({text}, {text}) | try_element_at({array}, 1) | try_add({same}, {same})
        | timestampdiff(MONTH, {time}, {time}) | unix_timestamp({time}) | array_max({array})""",
    "number": """{same} + {same} | {same} - {same} | {same} * {same} | {same} / {same} | {same} % {same} | {integer}
        | -({same}) | round({same}, 1) | bround({same}) | floor({same}) | ceil({same}) | abs({same}) | sqrt({same})
        | CAST({same} AS decimal(12,3)) | CAST({same} AS float) | try_divide({same}, {same}) | sign({same})
        | months_between({time}, {time})""",
    "text": """concat({same}, {same}) | upper({same}) | trim({same}) | substring({same}, 2, 3) | reverse({same})
        | CAST({number} AS string) | CAST({time} AS string) | CAST({array} AS string) | lpad({same}, 5, '*')
        | replace({same}, {same}, '-') | md5({same}) | base64({same}) | date_format({time}, 'yy/D E h:mm')
        | concat_ws('-', {same}, {integer}) | array_join({array}, ',') | initcap({same}) | split({same}, ' ')[0]
        | to_json(named_struct('a', {same})) | hex({integer})""",
    "time": """{same} + INTERVAL 1 MONTH | {same} - INTERVAL 36 HOURS | date_add({same}, 31) | last_day({same})
        | date_trunc('week', {same}) | CAST({same} AS date) | CAST({same} AS timestamp) | add_months({same}, -13)
        | from_utc_timestamp({same}, 'Asia/Kolkata') | timestampadd(QUARTER, 1, {same})""",
    "test": """{number} < {number} | {number} = {number} | {number} <=> {number} | {text} >= {text} | {time} <= {time}
        | {same} AND {same} | {same} OR {same} | NOT {same} | {number} IS NULL | {number} IN ({number}, {number})
        | {number} BETWEEN {number} AND {number} | {text} LIKE '%e%' | {text} RLIKE '^[0-9]+' | {array} = {array}
        | array_contains({array}, 1) | startswith({text}, {text}) | exists({array}, v -> v > {integer})""",
    "array": """sort_array({same}) | array_distinct({same}) | concat({same}, {same}) | array_remove({same}, 1)
        | filter({same}, v -> v < {number}) | slice({same}, 1, 2) | array(length({text}), NULL)""",
}


class ExpressionMaker:
    def __init__(self, seed: int) -> None:
        self.random = Random(seed)

    def make(self, kind: str, depth: int) -> str:
        if depth == 0 or self.random.random() < 0.1:
            columns = [name for of_type in KINDS[kind] for name in COLUMNS[of_type]]
            return self.random.choice(columns + CONSTANTS[kind])
        own_forms = [form.strip() for form in FORMS[kind].split("| ")]
        text, *holes = self.random.choice(own_forms * 2 + FOR_ANY_KIND).split("{")
        for hole in holes:
            name, _, rest = hole.partition("}")
            text += self.make(kind if name == "same" else name, depth - 1) + rest
        return f"({text})"

    def any_expression(self) -> str:
        return self.make(self.random.choice(list(FORMS)), self.random.randint(1, 3))
