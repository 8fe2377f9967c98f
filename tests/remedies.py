"""Following the advice of findings, warnings and errors as it is printed."""

import ast
import re
import warnings

import geo_csrbf


def kinds(points, column="z", **options):
    return geo_csrbf.fit(points, column, **options).findings().kind.tolist()


def only_finding(points, kind, column="z", **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        findings = geo_csrbf.fit(points, column, **options).findings()
    assert findings.kind.tolist() == [kind]
    finding = findings.iloc[0]
    assert [str(warning.message) for warning in caught].count(finding.message) == 1
    return finding


def followed(finding, given=None, **blanks):
    """The options ``given``, changed as the remedy says. ``blanks`` fill in such as "tracks="."""
    remedy, options = finding.remedy, dict(given or {})
    assert remedy.lower() in finding.message.lower()
    if remedy.startswith("leave out "):
        for name in re.findall(r"(\w+)=", remedy):
            del options[name]
        return options
    remedy, _, replaced = remedy.partition(" in place of ")
    for name in re.findall(r"(\w+)=", replaced):
        del options[name]
    for option in remedy.split(" and "):
        name, value = option.split("=")
        options[name] = ast.literal_eval(value) if value else blanks[name]
    return options
