"""Advice on a database names config keys. Some commands have flags for those instead."""

import contextlib
import logging
import re
from collections.abc import Iterator

from iqa_jax.errors import UserError
from iqa_jax.runtime import log

_KEY = re.compile(r"(?:--config\.|(?<=\s)|^)data\.(path|labels|columns|scale|better)\b")


@contextlib.contextmanager
def advice_as_flags() -> Iterator[None]:
    """Within this, errors and warnings say `--scale` where they would say `--config.data.scale`."""

    def reword(record: logging.LogRecord) -> bool:
        record.msg = _KEY.sub(r"--\1", str(record.msg))
        return True

    log.addFilter(reword)
    try:
        yield
    except UserError as error:
        raise type(error)(_KEY.sub(r"--\1", str(error))) from error
    finally:
        log.removeFilter(reword)
