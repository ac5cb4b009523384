"""The fault campaign: `PYTHONPATH=tests python -m soak --claims N --seed S`.

Client processes (`holder.py`, `probe.py`) claim from a real daemon (`site.py`, `pools.py`) while
faults strike (`faults.py`, `disk.py`). `campaign.py` runs it in rounds, each of which ends at rest.
`ledger.py` judges what the holders saw, `census.py` what is left, and `report.py` prints both.
"""
