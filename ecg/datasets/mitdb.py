"""The MIT-BIH Arrhythmia Database (Moody and Mark, PhysioNet), and how its records are grouped."""

from leanbeat.ecg.datasets.physionet import Database

# The inter-patient split of de Chazal et al. The paced records are in neither half.
DS1 = (101, 106, 108, 109, 112, 114, 115, 116, 118, 119, 122,
       124, 201, 203, 205, 207, 208, 209, 215, 220, 223, 230)  # fmt: skip
DS2 = (100, 103, 105, 111, 113, 117, 121, 123, 200, 202, 210,
       212, 213, 214, 219, 221, 222, 228, 231, 232, 233, 234)  # fmt: skip
PACED = (102, 104, 107, 217)
RECORDS = tuple(sorted(DS1 + DS2 + PACED))

# Records 102 and 104 have no MLII.
LEADS = ("MLII", "V5")

DATABASE = Database(
    "mitdb", "MIT-BIH", tuple(map(str, RECORDS)), ("mit-bih-arrhythmia-database-1.0.0",)
)
