"""Formats that are not read, so that a message can name them."""

import re
from pathlib import Path

from peerflow.formats.files import suffix_of
from peerflow.model.errors import ModelError

_BY_START = {
    rb"PAR1": "a Parquet file",
    rb"ARROW1|FEA1": "an Arrow or Feather file",
    rb"\$FL[23]": "an SPSS file",
    rb"<stata_dta>": "a Stata file",
    rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}": "a SAS file",
    rb"RD[XA][23]\n|X\n\0\0\0[\x02\x03]": "an R data file",
    rb"\x89HDF|CDF[\x01\x02\x05]": "an HDF5 or NetCDF file",
    rb"MATLAB \d": "a MATLAB file",
    rb"\x93NUMPY": "a NumPy file",
    rb"SQLite format": "an SQLite database",
    rb"%PDF-": "a PDF file",
    rb"\x80[\x02-\x05]": "a Python pickle",
    rb"\x28\xb5\x2f\xfd": "compressed with Zstandard",
    rb"7z\xbc\xaf": "a 7-Zip archive",
    rb"(?s).{257}ustar": "a tar archive",
    rb"(?s)PK\x03\x04.{26}mimetypeapplication/vnd\.oasis": "an OpenDocument file",
    rb"(?i)\s*(<!doctype html|<html)": "an HTML page",
    rb"\s*<\?xml": "XML",
    rb"""\s*(\{\s*"|\[\s*[{\[])""": "JSON",
    rb"""(?i)\s*(strict\s+)?(di)?graph\s*("[^"]*"|\w+)?\s*\{""": "a Graphviz DOT file",
    rb"(?i)\s*nodedef>": "a GDF file",
    rb"(?i)\s*\*(node|tie) (data|properties)": "a NetDraw VNA file",
    rb"LEDA\.GRAPH": "a LEDA file",
    rb">>(di)?(graph|sparse)6<<": "a graph6 file",
    rb"CHARSET=|AXIS-VERSION=": "a PC-Axis file",
}
_BY_SUFFIX = {
    **dict.fromkeys((".##h", ".##d"), "one of UCINET's binary files"),
    **dict.fromkeys((".g6", ".s6"), "a graph6 file"),
    ".dta": "a Stata file",
    ".npz": "a NumPy file",
    ".xlsb": "a binary Excel workbook",
    ".docx": "a Word document",
    ".tgf": "a Trivial Graph Format file",
}
_OLD_WORKBOOK = b"\xd0\xcf\x11\xe0"


def refuse_other_formats(path: Path, data: bytes) -> None:
    if data.startswith(_OLD_WORKBOOK):
        raise ModelError(f"{path} is an old or a locked Excel file. Save it as .xlsx without a password, or as CSV.")
    start = data[:1_000].removeprefix(b"\xef\xbb\xbf")
    name = next((name for form, name in _BY_START.items() if re.match(form, start)), _BY_SUFFIX.get(suffix_of(path)))
    if name:
        raise ModelError(
            f"{path} is {name}, which peerflow does not read here. Save it as CSV, or open it in Python and pass the "
            "table or the graph."
        )
