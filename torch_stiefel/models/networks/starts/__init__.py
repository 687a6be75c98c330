"""Where fits start: from a spectrum, through a search of the modes or a rough fit."""
