import pickle
import sys

from aurora_spark.engines.spark.pickles import parcel


def test_a_parcel_carries_code_that_cannot_be_imported(monkeypatch):
    notebook = {"__name__": "__main__"}
    exec("def double(x): return 2 * x", notebook)
    monkeypatch.setattr(sys.modules["__main__"], "double", notebook["double"], raising=False)
    sent = [pickle.dumps(parcel({"f": function})) for function in (notebook["double"], lambda x: 3 * x, abs)]
    monkeypatch.undo()
    assert [pickle.loads(one)["f"](-1) for one in sent] == [-2, -3, 1]
