"""The AAMI classes of beats, in words."""

NAMES = {
    "N": "normal",
    "S": "supraventricular",
    "V": "ventricular",
    "F": "fusion",
    "Q": "paced or unclassified",
}
MEANINGS = {
    "N": "a normal beat, or one with bundle branch block, or an atrial or nodal escape beat",
    "S": "a premature beat that starts above the ventricles",
    "V": "a premature or escape beat that starts in the ventricles",
    "F": "a fusion of a ventricular beat and a normal one",
    "Q": "a paced beat, or one that cannot be classified",
}
