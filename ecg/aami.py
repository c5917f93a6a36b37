"""The AAMI beat classes, and the annotation symbols that make up each."""

SYMBOLS = {"N": "NLRej", "S": "AaJS", "V": "VE", "F": "F", "Q": "/fQ"}

# The usual four-class task leaves out paced and unclassifiable beats.
FOUR_CLASSES = ("N", "S", "V", "F")


def aami_class(name: str) -> str | None:
    """Of a class or of an annotation's symbol."""
    return next((own for own, symbols in SYMBOLS.items() if name in tuple(symbols)), None)
