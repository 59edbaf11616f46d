"""The scans that a BIDS, QSIPrep or TBSS folder holds, and whose they are."""
