"""The sensor: measures, decides and sends."""

from etvbf.hiding import check_not_hidden

check_not_hidden("common")
