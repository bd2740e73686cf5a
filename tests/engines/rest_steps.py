"""Runs one of OpenSearch's own REST tests, which are steps in YAML. They come through Maven."""

import json
import operator
import re
import zipfile
from functools import cache
from urllib.parse import quote, urlencode

import yaml

from sidecar.demo.jars import ENGINE_VERSION, OPENSEARCH_2, engine_jars

_SUITE = OPENSEARCH_2._replace(name="rest-api-spec", artifacts=(("org.opensearch", "rest-api-spec", "2.19.0"),))
_COMPARISONS = {"gt": operator.gt, "gte": operator.ge, "lt": operator.lt, "lte": operator.le}
_NOT_CALLS = {"catch", "headers", "warnings", "allowed_warnings", "node_selector"}
_STASHED = re.compile(r"\$\{(\w+)\}")


class _Loader(yaml.CSafeLoader):
    """Dates stay text."""


_Loader.add_constructor("tag:yaml.org,2002:timestamp", _Loader.construct_scalar)
_Loader.add_constructor("tag:yaml.org,2002:value", _Loader.construct_scalar)


@cache
def _files():
    with zipfile.ZipFile(next(engine_jars(_SUITE).glob("rest-api-spec*.jar"))) as jar:
        return {name: jar.read(name).decode() for name in sorted(jar.namelist()) if name.endswith((".json", ".yml"))}


def rest_tests():
    """Each with its name, and its steps from set-up to tear-down."""
    for path, text in _files().items():
        if path.endswith(".yml"):
            documents = yaml.load_all(text.replace("\t", " "), _Loader)
            sections = {name: steps for document in documents if document for name, steps in document.items()}
            setup, teardown = sections.pop("setup", None) or [], sections.pop("teardown", None) or []
            for name, steps in sections.items():
                if not any(_excludes_this_version(step["skip"]) for step in setup + steps if "skip" in step):
                    yield f"{path}: {name}", setup + steps + teardown


def _excludes_this_version(skip):
    def order(version):
        """Elasticsearch's 6 and 7 came before OpenSearch's 1."""
        numbers = [int(number) for number in re.findall(r"\d+", version)]
        return numbers[0] < 6, numbers

    this = order(ENGINE_VERSION)
    ranges = [[end.strip() for end in each.split("-")] for each in str(skip.get("version", "")).split(",") if each]
    return any(
        ends == ["all"] or ((not ends[0] or order(ends[0]) <= this) and (not ends[1] or this <= order(ends[1])))
        for ends in ranges
    )


class Run:
    def __init__(self, send):
        """`send` takes the API's name, and a request as `Client.send` does."""
        self._send, self._stash = send, {}

    def steps_passed(self, steps):
        for number, step in enumerate(steps):
            ((kind, argument),) = step.items()
            try:
                if not self._passes(kind, argument):
                    return number
            except (LookupError, TypeError, ValueError, re.error):
                return number
        return len(steps)

    def _passes(self, kind, argument):
        if kind == "do":
            return self._call(self._filled(argument))
        if kind in ("is_true", "is_false"):
            return (self._at(argument) not in (None, False, 0, "", "false", "0")) == (kind == "is_true")
        if kind == "set":
            self._stash |= {name: self._at(path) for path, name in argument.items()}
        if kind in ("set", "skip"):
            return True
        ((path, expected),) = self._filled(argument).items()
        actual = self._at(path)
        if kind == "length":
            return len(actual) == expected
        if kind == "contains":
            return any(expected.items() <= each.items() for each in actual)
        if kind == "match" and isinstance(expected, str) and (pattern := re.fullmatch(r"(?s)\s*/(.*)/\s*", expected)):
            return bool(re.search(pattern[1], actual, re.VERBOSE))
        return _COMPARISONS.get(kind, operator.eq)(actual, expected)

    def _call(self, step):
        (api,) = step.keys() - _NOT_CALLS
        spec, given = json.loads(_files()[f"rest-api-spec/api/{api}.json"])[api], dict(step[api] or {})
        body, ignored = given.pop("body", None), given.pop("ignore", None)
        given = {name: _as_text(value) for name, value in given.items() if value not in (None, [])}
        possible = [each for each in spec["url"]["paths"] if each.get("parts", {}).keys() <= given.keys()]
        route = max(possible or [{}], key=lambda each: len(each.get("parts", ())))
        path = route["path"].format(**{name: quote(given.pop(name), safe=",*") for name in route.get("parts", ())})
        if isinstance(body, list):
            body = "".join((line if isinstance(line, str) else json.dumps(line)).strip() + "\n" for line in body)
        method = "POST" if body is not None and "POST" in route["methods"] else route["methods"][0]
        url = f"{path}?{urlencode(given)}" if given else path
        response = self._send(api, method, url, body, {name: str(v) for name, v in step.get("headers", {}).items()})
        is_json = response.body and "json" in response.headers.get("Content-Type", "")
        self._stash["body"] = response.json if is_json else response.body.decode(errors="replace")
        if method == "HEAD":
            self._stash["body"] = response.status == 200
        return bool(ignored) or method == "HEAD" or (response.status >= 400) == ("catch" in step)

    def _at(self, path):
        value = self._stash["body"]
        for key in re.split(r"(?<!\\)\.", str(path).removeprefix("$body")):
            if key := str(self._filled(key.replace("\\.", "."))):
                if key == "_arbitrary_key_":
                    return next(iter(value))
                if isinstance(value, list):
                    value = value[int(key)] if int(key) < len(value) else None
                else:
                    value = value.get(key) if isinstance(value, dict) else None
        return value

    def _filled(self, value):
        if isinstance(value, dict):
            return {name: self._filled(member) for name, member in value.items()}
        if isinstance(value, list):
            return list(map(self._filled, value))
        if not isinstance(value, str):
            return value
        if value.startswith("$") and value[1:] in self._stash:
            return self._stash[value[1:]]
        return _STASHED.sub(lambda name: str(self._stash.get(name[1], name[0])), value)


def _as_text(value):
    if isinstance(value, list):
        return ",".join(map(_as_text, value))
    return str(value).lower() if isinstance(value, bool) else str(value)
