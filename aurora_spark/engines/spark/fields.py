"""Takes a field out of a column, with Spark's functions."""

from __future__ import annotations

from functools import reduce

from pyspark.sql import Column
from pyspark.sql import functions as F

from aurora_spark.input.fields import Field, Holder, Step


def _inside(values: Column, step: Step) -> Column:
    key = step.keys[0]
    match step.holder:
        case Holder.STRUCT:
            return values.getField(key)
        case Holder.MAP:
            return F.try_element_at(values, F.lit(key))
        case Holder.PAIRS:
            return F.get(F.filter(values, lambda pair: pair.getField("key") == key), 0).getField("value")
        case Holder.JSON:
            # Unlike a JSON path, a map takes a key with any characters.
            return F.try_element_at(F.from_json(values, "map<string,string>"), F.lit(key))
        case Holder.TYPED_VALUE:
            return F.coalesce(*(values.getField(name).cast("string") for name in step.keys))


def field_of(column: Column, field: Field) -> Column:
    """Returns a field's values, from those of its column."""
    return reduce(_inside, field.steps, column)
