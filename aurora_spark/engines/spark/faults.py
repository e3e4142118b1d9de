"""Tells the failures of a read that would recur from those that may pass.

Spark reports a damaged file, a timeout and a throttled request under one error class, so only the causes tell them
apart. A cause that is not known to recur is taken to be one that may pass: a needless retry costs less than a lost run.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager

from py4j.protocol import Py4JJavaError
from pyspark.errors import AnalysisException, IllegalArgumentException, NumberFormatException, PySparkException

from aurora_spark.errors import DataError, ReadError
from aurora_spark.packing.checksums import CHANGED
from aurora_spark.packing.user_ids import INEXACT
from aurora_spark.wording import LONGEST_CAUSE, first_line

SPARK_ERRORS = (PySparkException, Py4JJavaError)
# An exception in a Java stack trace: its class without the package, and its message.
_CAUSE = re.compile(r"^(?:Caused by: |: )(?:\w+\.)+([\w$]+(?:Exception|Error))\b:? ?(.*)", re.MULTILINE)
# Classes of exception. They are trusted over any message, which may quote a user's text.
_MAY_PASS = re.compile(
    r"Timeout|Socket|Connect|UnknownHost|NoRoute|SSL|Interrupted|Throttl|Unavailable|Retri|Standby|SafeMode|BlockMissing"
    r"|FileNotFound|NoSuchFile|RemoteFileChanged|OutOfMemory|TTransport|^AWS|^Sdk|^Amazon|^Abfs|^GoogleJson|^Storage"
)
# What Spark and its readers say of content that is wrong. SQL's class 22 is that of bad values, as in a failed cast.
_BAD_CONTENT = re.compile(
    r"MALFORMED_RECORD|Malformed (records|ORC)|is not a Parquet file|ParquetDecodingException|can not read class"
    r"|PARQUET_COLUMN_DATA_TYPE_MISMATCH|SchemaColumnConvertNotSupported|FileFormatException|ChecksumException"
    r"|InvalidProtocolBuffer|corrupted file|ZipException|not a gzip file|Unexpected end of input stream"
    r"|incorrect header|FAILED_TO_UNCOMPRESS|SQLSTATE: 22|\[CAST_(INVALID_INPUT|OVERFLOW)\]|\[DIVIDE_BY_ZERO\]"
    r"|UnsupportedFileSystemException|URISyntaxException|AccessControlException|AccessDeniedException"
    r"|footer is too large"
)
_FAILED_READ = re.compile(r"FAILED_READ_FILE|CANNOT_READ_FILE_FOOTER|FileNotFoundException|error while reading file")
_FILE = re.compile(r"(?:reading file|footer for file:?) (\w+:/\S+?)\.?(?:\s|$)")


def cause(error: Exception) -> str:
    """The file that failed, if Spark names one, and the first cause of the failure."""
    text = str(error)
    causes = _CAUSE.findall(text)
    first = "{}: {}".format(*causes[-1]) if causes else first_line(error)
    file = _FILE.search(text)
    return f"{f'In {file[1]}: ' if file else ''}{first[:LONGEST_CAUSE]}"


def _is_in_the_query(error: Exception) -> bool:
    """A value that fails its cast is an illegal argument too, but the fault is in the rows."""
    is_refusal = isinstance(error, AnalysisException | IllegalArgumentException)
    return is_refusal and not isinstance(error, NumberFormatException)


def would_recur(error: Exception) -> bool:
    """Whether the same call would fail again."""
    text = str(error)
    if any(_MAY_PASS.search(kind) for kind, _ in _CAUSE.findall(text)):
        return False
    # A catalog that cannot be reached is reported as a fault of the query.
    if isinstance(error, AnalysisException | IllegalArgumentException):
        return "HiveException" not in text
    return _BAD_CONTENT.search(text) is not None


def may_pass(subject: str, error: Exception) -> ReadError:
    """The error for something that could not be read, or written, this time."""
    return ReadError(f"{subject} failed, for a cause that may pass. Run the job again. {cause(error)}")


@contextmanager
def reading_rows(remedy: str = "Check it.") -> Iterator[None]:
    """Around jobs that may read the input. Failures that are not the input's are left as they are."""
    try:
        yield
    except SPARK_ERRORS as error:
        if f"ReadError: {CHANGED}" in str(error):
            raise ReadError(CHANGED) from None
        if INEXACT in str(error):
            raise DataError(INEXACT) from None
        if not _is_in_the_query(error) and would_recur(error):
            raise DataError(f"The input could not be read. {remedy} {cause(error)}") from error
        if _FAILED_READ.search(str(error)):
            raise may_pass("A read", error) from error
        raise
