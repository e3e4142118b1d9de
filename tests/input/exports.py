"""One small table, saved in the ways that people save it."""

import csv
import gzip
import io

import pandas as pd

from aurora_spark.simulate.ads import AdTraffic

ROWS = AdTraffic(40, large=True).tables()[0].to_pandas()
ROWS = ROWS.assign(advertiser_id=ROWS["advertiser_id"].map("café {:03}".format), cost=(ROWS["cost"] * 10).round(2))
ROWS.loc[3, ["clicks", "cost"]] = None


def text(delimiter=",", end="\n", number="{:.2f}".format, empty="", header=None, label=str, quoting=csv.QUOTE_MINIMAL):
    out = io.StringIO()
    writer = csv.writer(out, delimiter=delimiter, lineterminator=end, quoting=quoting)
    writer.writerow(header or ROWS.columns)
    for unit, bucket, arm, *values in ROWS.itertuples(index=False):
        writer.writerow([unit, bucket, label(arm), *(number(v) if v == v else empty for v in values)])
    return out.getvalue()


def european(value):
    return f"{value:,.2f}".translate(str.maketrans(",.", ".,"))


def workbook(sheets, **options):
    out = io.BytesIO()
    with pd.ExcelWriter(out) as writer:
        for name, rows in sheets.items():
            rows.to_excel(writer, sheet_name=name, index=False, **options)
    return out.getvalue()


def with_column(content, name, value, delimiter=","):
    header, *lines = content.splitlines()
    return "".join([f"{header}{delimiter}{name}\n", *(f"{line}{delimiter}{value}\n" for line in lines)])


CLEAN = text()
SUMS = "{:.0f},{:.0f},{:.2f}".format(*ROWS[["impressions", "clicks", "cost"]].sum())
LINES = CLEAN.splitlines(keepends=True)
ADS_EXPORT = 'Campaign report\n"May 1, 2026 - May 7, 2026"\n\n' + text("\t", number="{:,.2f}".format, empty=" --")
WINDOWS_EXPORT = text(";", "\r\n", lambda v: european(v) + " €")

FORMS = {
    "clean.csv": CLEAN.encode(),
    "mark.csv": CLEAN.encode("utf-8-sig"),
    "utf16.csv": (ADS_EXPORT + "Total: account\t --\t --\t1\t2\t3\n").replace("\n", "\r\n").encode("utf-16"),
    "utf16-unmarked.csv": CLEAN.encode("utf-16-be"),
    "euros.csv": WINDOWS_EXPORT.encode(),
    "tabs.tsv": text("\t").encode(),
    "dollars.csv": text(number="${:,.2f}".format).encode(),
    "spaces.csv": text(";", number=lambda v: european(v).replace(".", "\xa0")).encode(),
    "old-mac.csv": text(end="\r").encode(),
    "quoted.csv": text(quoting=csv.QUOTE_ALL).encode(),
    "titles.csv": ADS_EXPORT.encode(),
    "excel.csv": ("sep=;\n" + text(";")).encode("utf-8-sig"),
    "gaps.csv": "".join([*LINES[:9], "\n,,,,,\n  \n", *LINES[9:], "\n\n"]).encode(),
    "totals.csv": (CLEAN + "Total,,,1,2,3\nTotal,480,,1,2,3\nGrand total,9\ncafé 001,Total,control,1,2,3\n").encode(),
    "joined.csv": "".join([*LINES[:50], "\ufeff" + LINES[0], *LINES[50:]]).encode(),
    "trailing.csv": "".join([LINES[0], *(line.replace("\n", ",\n") for line in LINES[1:])]).encode(),
    "padded.csv": CLEAN.replace(",", " , ").encode(),
    "case.csv": text(
        header=[" Advertiser ID", "BUCKET", "Arm ", "Impressions", "Clicks", "Cost"], label=" {} ".format
    ).encode(),
    "notes.csv": "".join(
        [LINES[0].replace("\n", ",note\n"), *(s.replace("\n", ',"a\nb"\n') for s in LINES[1:])]
    ).encode(),
    "packed.csv.gz": gzip.compress(CLEAN.encode()),
    "packed-utf16.csv.gz": gzip.compress(CLEAN.encode("utf-16")),
    "disguised.csv": gzip.compress(CLEAN.encode()),
    "footers.csv": (CLEAN + '\n"©2026 Shop"\nMade on May 1, 2026\nAll rights reserved,,,,,\n').encode(),
    "bare-total.csv": "".join([LINES[0], f",,,{SUMS}\n", *LINES[1:]]).encode(),
    "garbled-note.csv": with_column(CLEAN, "note", "@").encode().replace(b"@", "кафе".encode("cp1251")),
    "garbled-title.csv": b"R\xe9sum\xe9\n" + with_column(CLEAN, "@", "a").encode().replace(b"@", b"co\xfbt"),
    "book.xlsx": workbook({"About": pd.DataFrame({"cost": ["in euros"]}), "Data": ROWS}, startrow=2, startcol=1),
}

REFUSED = {
    "windows.csv": (WINDOWS_EXPORT.encode("cp1252"), "not UTF-8.*--encoding.*cp1252"),
    "cyrillic.csv": (CLEAN.replace("café", "кафе").encode("cp1251"), "not UTF-8.*--encoding"),
    "stray-byte.csv": (
        CLEAN.encode() + b"caf\xe9,0,control,1,1,1\n",
        "not UTF-8: the column 'advertiser_id' holds 'caf",
    ),
    "ambiguous.csv": (b"advertiser_id;bucket;arm;clicks;cost\n1;0;0;5;1.250\n", "'1.250'.*`decimal=`"),
    "mixed.csv": ((CLEAN + 'x,0,control,1,1,"4,50"\n').encode(), "'cost' holds '4,50'"),
    "short-row.csv": ((CLEAN + "x,0,control,1\n").encode(), "'x,0,control,1' has 4 fields"),
    "other-delimiter.csv": ((CLEAN + "big shop;0;control;1;1;1\n").encode(), "has 1 field,"),
    "wrong-total.csv": ((CLEAN + ",,,1,2,3\n").encode(), "not a total of the rest"),
    "millions.csv": ((CLEAN + "x,0,control,1,1,1.2MLN\n").encode(), "'1.2MLN', which is not a number"),
    "two-sheets.xlsx": (workbook({"May": ROWS[:9], "June": ROWS[:9]}), "'May', 'June'.*--sheet"),
    "no-bucket.csv": ((CLEAN + "Total Wine,,control,1,1,1\n").encode(), "'bucket' has a null"),
    "short-total.csv": ((CLEAN + "Total,0,control,1\n").encode(), "has 4 fields"),
    "short-padded.csv": ((CLEAN.replace(",", ", ") + "Acme Corp, 0, control\n").encode(), "has 3 fields"),
    "open-quote.csv": (with_column(CLEAN, "note", "a").replace(",a\n", ',"a\n', 1).encode(), "never closed"),
    "header-only.csv": (LINES[0].encode(), "no rows"),
    "book.csv": (b"PK\x03\x04....", "spreadsheet"),
}
