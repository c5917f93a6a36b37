"""Formats that are not read: what such a file is, and what to do about it."""

from __future__ import annotations

import re

import filetype

_EXPORT = "export the ECG as EDF or CSV"
_SHEET = "save the table as CSV"
_UNPACK = "unpack it, and give the recording inside"
_PICTURE = "give the samples that it was drawn from, as EDF or CSV"

_SIGNATURES = {
    rb"ISHNE1\.0": ("an ISHNE Holter recording", _EXPORT),
    rb".{16}SCPECG": ("an SCP-ECG recording", _EXPORT),
    rb"@ MFR ": ("an MFER recording", _EXPORT),
    rb"GDF [012]\.": ("a GDF recording", _EXPORT),
    rb"XDF:": ("an XDF recording of Lab Streaming Layer", _EXPORT),
    rb"ALIVE\0": ("an AliveCor ATC recording", _EXPORT),
    rb"CFWB": ("a LabChart binary export", "export it as LabChart text"),
    rb"TDSm": ("a LabVIEW TDMS file", _EXPORT),
    rb"ABF[ 2]": ("an Axon ABF recording", _EXPORT),
    rb".{8}\.FIT": ("a FIT activity file", _EXPORT),
    rb"PAR1": ("a Parquet table", _SHEET),
    rb"ARROW1|FEA1": ("an Arrow or Feather table", _SHEET),
    rb"\x80[\2-\5][\x95(\]}c]": ("a Python pickle, which could run code", "save plain arrays"),
    rb"\xd0\xcf\x11\xe0": ("an Excel or other Office file", _SHEET),
    rb"\x1f\x8b": ("a gzip archive", _UNPACK),
    rb"%PDF": ("a PDF document", _PICTURE),
}
# Of binary files that have no signature.
_SUFFIXES = {
    ".acq": ("a Biopac AcqKnowledge file", "save it as text, EDF or MATLAB"),
    ".adicht": ("a LabChart file", "export it as LabChart text or MATLAB"),
    ".scp": ("an SCP-ECG recording", _EXPORT),
    ".eeg": ("a BrainVision or Nihon Kohden recording", _EXPORT),
    **dict.fromkeys((".atr", ".qrs", ".ann"), ("a WFDB annotation file", "give the record's .hea")),
    **dict.fromkeys((".onnx", ".safetensors"), ("a model", "give it with --model")),
}
_MARKUP = {
    r"(?i:<!doctype html|<html)": ("a web page", "give the recording itself"),
    r"<svg\b": ("an SVG picture", _PICTURE),
    r"<RestingECG\b": ("GE MUSE XML", "export it as HL7 aECG or DICOM"),
    r"<restingecgdata\b": ("Philips XML", "export it as HL7 aECG or DICOM"),
    r"HealthData\b": (
        "Apple Health's XML export",
        "give a file from its electrocardiograms folder",
    ),
    r"<Workbook\b": ("a spreadsheet in XML", _SHEET),
    r"": ("XML of another kind than HL7 aECG", _EXPORT),
}
_TEXTS = {
    r"MSH\|\^": ("an HL7 version 2 message", _EXPORT),
    r"Brain ?Vision Data Exchange": ("a BrainVision header", _EXPORT),
    r"\{\\rtf": ("an RTF document", "save it as plain text"),
}
_TAG = re.compile(r"\s*<(\?xml|!--|!doctype|[a-z][\w:.-]*(\s+[\w:-]+\s*=|>\s*<))", re.IGNORECASE)


def _reason(what: str, fix: str) -> str:
    return f"is {what}, and that format is not read: {fix}"


def _common(start: bytes) -> tuple[str, str] | None:
    """One of the formats that are not peculiar to signals."""
    if not (kind := filetype.guess(start)):
        return None
    name, family = kind.extension.upper(), kind.mime.partition("/")[0]
    if family == "image":
        return f"a picture ({name})", _PICTURE
    if family in ("audio", "video"):
        return f"{family} ({name})", _EXPORT
    if name in ("BZ2", "XZ", "ZSTD", "ZST", "7Z", "RAR", "TAR", "LZ4", "ZIP"):
        return f"an archive ({name})", _UNPACK
    return f"a file of type {name}", _EXPORT


def refusal(start: bytes, text: str, suffix: str) -> str | None:
    """Of a file that opens with `start`, which is `text` when decoded."""
    for signature, found in _SIGNATURES.items():
        if re.match(signature, start, re.DOTALL):
            return _reason(*found)
    # Raw samples, and text, can happen to begin with a short signature.
    if suffix in (".dat", ".bin", ".raw") or not re.search(r"[\0-\x08\ufffd]", text[:4096]):
        return None
    known = _SUFFIXES.get(suffix) or _common(start)
    return _reason(*known) if known else None


def markup_refusal(text: str) -> str | None:
    """Of a text that is no table, whatever numbers it holds."""
    if _TAG.match(text):
        return next(_reason(*found) for mark, found in _MARKUP.items() if re.search(mark, text))
    return next((_reason(*found) for mark, found in _TEXTS.items() if re.match(mark, text)), None)


def zip_refusal(members: list[str]) -> str:
    if "xl/workbook.xml" in members or "xl/workbook.bin" in members:
        return _reason("an Excel workbook", _SHEET)
    if "content.xml" in members or "Index/Document.iwa" in members:
        return _reason("an OpenDocument or Numbers file", _SHEET)
    if "word/document.xml" in members:
        return _reason("a Word document", "save it as plain text")
    return _reason("a ZIP archive", _UNPACK)
