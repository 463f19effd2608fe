"""The services' log: one JSON object to a line, with the keys that Cloud Logging knows."""

from __future__ import annotations

import json
import logging
from datetime import UTC, datetime

_FIELDS = ("run", "service", "stage", "step", "task", "seconds", "device", "method", "error")


class JsonLines(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        line = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "severity": record.levelname,
            "message": record.getMessage(),
            **{key: vars(record)[key] for key in _FIELDS if vars(record).get(key) is not None},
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
