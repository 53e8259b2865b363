"""The tools that episweep is measured against, each in its best form."""
