"""Failures that a user can act on. Each message names the cause and the remedy."""

from aurora_spark.wording import spell_out


class AuroraError(Exception):
    """The base of every failure that aurora-spark raises on purpose.

    Attributes:
        exit_status: What the command line exits with: 2 if the same call would fail again, and otherwise 1.
        template: The message before its settings are spelled out. `str` gives them as keywords.

    Example:
        >>> from aurora_spark import estimate_means
        >>> try:
        ...     estimate_means([[1.0, 2.0]], level=95)
        ... except AuroraError as error:
        ...     print(error)
        `level=` must lie between 0 and 1, such as 0.95, not 95.
    """

    exit_status = 1

    def __init__(self, message: object = "", *details: object) -> None:
        self.template = str(message)
        super().__init__(spell_out(self.template), *details)


class SettingsError(AuroraError, ValueError):
    """An argument is missing, malformed or at odds with another."""

    exit_status = 2


class UnknownSettingError(SettingsError, TypeError):
    """A keyword is not a setting. It is a TypeError too, as for any function."""


class NeedsSparkError(SettingsError):
    """The local engine cannot do this, and Spark can. It is raised before the run is published."""

    def __init__(self, reason: str) -> None:
        super().__init__(f"Only Spark can do this, since {reason}. Pass a Spark DataFrame.")
        self.reason = reason


class DataError(AuroraError, ValueError):
    """The input cannot be read, or holds values that cannot be used."""

    exit_status = 2


class ReadError(DataError):
    """A read failed for a cause that may pass, such as a timeout, or the input changed while it was in use."""

    exit_status = 1


class OutputError(AuroraError, ValueError):
    """The destination holds something that this run must not write over."""

    exit_status = 2


class SetupError(AuroraError, RuntimeError):
    """Java or Delta is not available."""


class VersionError(SetupError):
    """Spark, Delta or a library has a version that cannot work."""

    exit_status = 2
