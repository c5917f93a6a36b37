"""The AAMI beat classes, and the annotation symbols that make up each."""

SYMBOLS = {"N": "NLRej", "S": "AaJS", "V": "VE", "F": "F", "Q": "/fQ"}

# The usual four-class task leaves out paced and unclassifiable beats.
FOUR_CLASSES = ("N", "S", "V", "F")
