"""An application's default search. `$QUERY`, `$WORD1`, `$WORD2`, `$INDEX` and `$UUID` are filled in each time."""

import json
import re
import uuid
from dataclasses import dataclass, field

from sidecar.query.messages import Request


@dataclass
class Application:
    url: str
    body: dict
    headers: dict = field(default_factory=dict)
    msearch_header: dict | None = None

    @classmethod
    def read(cls, file):
        return cls(**{name: value for name, value in json.loads(file.read_text()).items() if name != "source"})

    def request(self, index, text):
        words = text.split() or [text]
        values = {"QUERY": text, "WORD1": words[0], "WORD2": words[-1], "INDEX": index, "UUID": str(uuid.uuid4())}

        def filled(value):
            written = json.dumps(value, separators=(",", ":"))
            return re.sub(r"\$([A-Z]+\d?)", lambda name: json.dumps(values[name[1]])[1:-1], written)

        lines = [filled(self.msearch_header), filled(self.body), ""] if self.msearch_header else [filled(self.body)]
        media_type = "application/x-ndjson" if self.msearch_header else "application/json"
        headers = (("Content-Type", media_type), *json.loads(filled(self.headers)).items())
        return Request("POST", json.loads(filled(self.url)), headers, "\n".join(lines).encode())
