"""Checks of an installation on its own hardware: what ``cepfast check`` runs."""
