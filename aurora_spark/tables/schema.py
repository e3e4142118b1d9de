"""The columns of the three output tables, less the run and key columns that lead each of them."""

FORMAT_VERSION = 1

RUN = {"run_id": "string", "fit_id": "string"}
_TASK = {"arm": "string", "metric": "string"}

EFFECTS = _TASK | {
    "estimate": "double",
    "std_error": "double",
    "ci_lower": "double",
    "ci_upper": "double",
    "prob_positive": "double",
    "raw_estimate": "double",
    "control_value": "double",
    "n_replicates": "int",
    "method": "string",
    "status": "string",
    "unit_size": "double",
}
MODELS = _TASK | {
    "method": "string",
    "component": "string",
    "term": "string",
    "value": "double",
    "setting": "string",
}
DIAGNOSTICS = _TASK | {
    "diagnostic": "string",
    "subject": "string",
    "value": "double",
    "std_error": "double",
    "ci_lower": "double",
    "ci_upper": "double",
    "warning": "boolean",
    "message": "string",
}
TABLES = {"effects": EFFECTS, "models": MODELS, "diagnostics": DIAGNOSTICS}
