"""The values of the column `label`."""

NUCLEAR = 1
ELECTRON = 0
NOT_SELECTED = -1
