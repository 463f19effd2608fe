"""The services' log: one JSON object to a line, with the keys that Cloud Logging knows."""

from __future__ import annotations

import json
import logging
from datetime import UTC, datetime

_FIELDS = ("run", "service", "stage", "step", "task", "seconds", "device", "error")
_FIELDS_OF_CALLS = ("method", "code", "token_name", "lab", "request_id")


class JsonLines(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        given = {key: vars(record).get(key) for key in (*_FIELDS, *_FIELDS_OF_CALLS)}
        line = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "severity": record.levelname,
            "message": record.getMessage(),
            **{key: value for key, value in given.items() if value is not None},
        }
        if record.exc_info:
            line["error"] = self.formatException(record.exc_info)
        return json.dumps(line)


def start_logging(file: str | None) -> None:
    handler = logging.FileHandler(file) if file else logging.StreamHandler()
    handler.setFormatter(JsonLines())
    logger = logging.getLogger("neuroloom")
    logger.handlers, logger.propagate = [handler], False
    logger.setLevel(logging.INFO)
